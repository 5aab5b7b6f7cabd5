"""Results of formats 1 to 3 keep their sentences and marks, and gain the records that the report reads."""

import json
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import hetsim
from hetsim import Comparison, Estimate, Result
from hetsim.campaign.store.old_formats import completed
from hetsim.core.results.caveats import sentence
from hetsim.report.summary.compose import summarise

FIXTURES = Path(__file__).parent.parent / "fixtures"


def old(times=None, solved=(), skipped=(), warnings=(), **observables):
    return completed(Result("refined", np.empty((0, 2)), "ab", observables, times, warnings=warnings), solved, skipped)


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("format-[23]*.h5")), ids=lambda path: path.stem)
def test_the_stored_sentences_and_marks_are_kept(path):
    with h5py.File(path) as file:
        stored = {
            name: json.loads(group.attrs["about"]) for name, group in file["points/0"].items() if "about" in group.attrs
        }
    for method, result in hetsim.load(path)[0].items():
        assert (result.caveat, list(result.warnings)) == (stored[method]["caveat"], stored[method]["warnings"])
        for name, estimate in result.observables.items():
            assert estimate.caveat == stored[method]["observables"][name]["caveat"]
            if estimate.caveat:
                assert sentence(estimate.caveats) == estimate.caveat
                assert_array_equal(np.any([own.where for own in estimate.caveats], axis=0), estimate.marked)


def test_each_clause_marks_its_own_place():
    text = (
        "It is noisy (all entries, at time 0.5): wait; a kink (min or max) is near (entry 1, at times 1 to 1.5): look."
    )
    marked = np.array([[0, 0], [1, 1], [0, 1], [0, 1]], bool)
    estimate = Estimate(np.ones((4, 2)), caveat=text, marked=marked)
    noisy, kink = old(np.arange(4) / 2, load=estimate).observables["load"].caveats
    assert (noisy.cause, kink.cause, str(kink.remedies[0])) == ("it is noisy", "a kink (min or max) is near", "look")
    assert (np.flatnonzero(noisy.where).tolist(), np.flatnonzero(kink.where).tolist()) == ([2, 3], [5, 7])


@given(st.integers(0, 29), st.integers(0, 29))
def test_a_place_of_six_digits_covers_its_times(one, other):
    times, (first, last) = np.linspace(0, 1e-3, 30), sorted([one, other])
    text = f"A cause (at times {times[first]:g} to {times[last]:g}): a remedy."
    estimate = Estimate(times, caveat=text, marked=np.ones(30, bool))
    (caveat,) = old(times, load=estimate).observables["load"].caveats
    assert np.flatnonzero(caveat.where).tolist() == list(range(first, last + 1))


@pytest.mark.parametrize(
    ("stored", "point", "shown"),
    [
        ("use the simulation or the exact solver", {}, "use the simulation"),
        ("use the exact solver, or ask for times", {}, "ask for times"),
        ("use the exact solver", {}, "use the exact solver if the model is small"),
        ("use the exact solver", {"skipped": ["exact"]}, "use the simulation"),
        ("use the exact solver", {"solved": ["exact"]}, "use the exact solver"),
    ],
)
def test_an_old_warning_does_not_promise_an_exact_solver_that_never_ran(stored, point, shown):
    result = old(warnings=(f"A cause: {stored}.",), load=Estimate(1.0), **point)
    assert summarise(Comparison({"refined": result})).problems == [f"Warning (refined): A cause: {shown}."]
    assert result.warnings == (f"A cause: {stored}.",)


def test_a_result_with_records_is_left_alone():
    result = replace(old(load=Estimate(1.0)), warnings=("A cause: use the exact solver.",))
    assert completed(result, (), ["exact"]) is result
