"""Reading conditions, against Python's own evaluation."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hetsim
from hetsim import InputError, Model, Move, Observable, Rule, Schedule, Supermarket
from hetsim.core.compiled.formula import Formula
from hetsim.core.conditions.condition import Condition
from hetsim.core.conditions.variables import Variables

RULES = [Rule(Move("a", "b")), Rule(Move("b", "c")), Rule(Move("c", "a"))]
MODEL = Model(list("abc"), RULES, "a", n=10, observables={"share": Observable("b", 0.1)}, parameters={"k": 3})
STATES = np.random.default_rng(0).integers(3, size=(200, 10))

sides = st.sampled_from(["a", "b", "c", "k", "2", "(a + b) / 2", "max(a, c) - 1", "2 * (c - b)"])
comparisons = st.builds("{} {} {}".format, sides, st.sampled_from([">=", ">", "<=", "<", "==", "!="]), sides)
conditions = st.recursive(
    comparisons,
    lambda inner: st.builds("{} {} {}".format, inner, st.sampled_from(["and", "or"]), inner) | inner.map("({})".format),
)


def read(text, model=MODEL):
    variables = Variables(model, model.system())
    return Condition.of("until", text, variables), variables


@given(conditions)
def test_a_condition_and_its_margin_mean_what_python_means(text):
    condition, variables = read(text)
    values = variables.of_states(STATES)
    expected = [eval(text, dict(zip("abc", np.bincount(row, minlength=3)), k=3)) for row in STATES]
    assert np.broadcast_to(condition.holds(values), len(STATES)).tolist() == expected
    assert (np.broadcast_to(Formula(condition.margin)(values, 0.0), len(STATES)) >= 0).tolist() == expected


@pytest.mark.parametrize(
    ("text", "same"),
    [
        ("share >= 0.3", "b >= 3"),
        ("share > 0.3", "b > 3"),
        ("b ≥ 3 && a = 2", "b >= 3 and a == 2"),
        ("1 < b <= 3", "b > 1 and b < 4"),
    ],
)
def test_other_spellings_and_rounded_shares(text, same):
    first, second = (own.holds(variables.of_states(STATES)) for own, variables in map(read, (text, same)))
    assert first.any()
    assert (first == second).all()


@pytest.mark.parametrize(
    ("text", "message", "column"),
    [
        ("shar >= 3", "Did you mean 'share'", 0),
        ("b >= ", "a number, a name or a bracket", 4),
        ("b", "a comparison must come here", 1),
        ("b >= 3 and", "a number, a name or a bracket", 10),
        ("(b >= 3 or a > 1", "close this bracket", 0),
        ("not b > 1", "turn the comparison round", 0),
        ("b >= 3 a", r"put \* between", 7),
        ("t > 3", "give times", 0),
        ("a > 1 and share[1] > 0", "write share", 10),
    ],
)
def test_a_mistyped_condition_is_pointed_at(text, message, column):
    with pytest.raises(InputError, match=message) as refusal:
        hetsim.first_passage(MODEL, text)
    assert str(refusal.value).splitlines()[-1] == " " * (4 + column) + "^"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"until": 5}, "write it as text"),
        ({"until": "mean_response_time > 2"}, "no value at one moment"),
        ({"until": "queue_tail > 0"}, r"queue_tail\[0\] to queue_tail\[3\]"),
        ({"until": "longest_queue > 2", "score": "longest_queue > 1"}, "not a condition"),
        ({"until": "longest_queue > 2", "method": "refined"}, "method"),
        ({"until": "longest_queue > 2", "relative_precision": 10}, "relative_precision"),
        ({"until": "longest_queue > 2", "method": "exact"}, "needs times"),
    ],
)
def test_what_cannot_be_asked_says_why(arguments, message):
    with pytest.raises(InputError, match=message):
        hetsim.first_passage(Supermarket([1.0, 2.0], Schedule([0, 1], [1, 0.5]), buffer=3), **arguments)
