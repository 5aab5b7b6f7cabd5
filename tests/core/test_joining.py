"""Inputs that name their objects are matched by name."""

import networkx
import numpy as np
import pandas
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hetsim
from hetsim import HetsimWarning, InputError, Model, Move, Observable, Rule, Watch, exact
from tests.helpers import epidemic

NAMES = ["ann", "b\u00e9a", "cy", "di"]
EDGES = [(0, 1, 2.0), (1, 2, 0.5), (2, 3, 1.0), (0, 2, 3.0)]
RISK, RECOVERY, START = [1, 2, 3, 4], [2, 1, 0.5, 1.5], list("SISS")
EXPECTED = exact.solve(epidemic(network=EDGES, susceptibility=RISK, recovery_rate=RECOVERY, initial=START), [1])
orders = st.permutations(range(4))


def by_name(model):
    result = exact.solve(model, [1])
    return result.probabilities[0, np.argsort(result.labels)]


def column(form, values, order, folder):
    series = pandas.Series(values, NAMES, name="value").iloc[order].rename_axis("who")
    if form in ("dict", "series"):
        return series if form == "series" else series.rename(lambda name: name.replace("\u00e9", "e\u0301")).to_dict()
    getattr(series.reset_index(), form)(path := folder / "column.xlsx", index=False)
    return hetsim.read_column(path, "value", "who", words=True)


def network(form, order, folder):
    graph = networkx.Graph()
    graph.add_nodes_from(NAMES[k] for k in order)
    graph.add_weighted_edges_from((NAMES[EDGES[k][0]], NAMES[EDGES[k][1]], EDGES[k][2]) for k in order)
    square, rows = networkx.to_pandas_adjacency(graph).iloc[::-1], networkx.to_pandas_edgelist(graph)
    if form in ("graph", "square", "rows", "tuples"):
        return {"graph": graph, "square": square, "rows": rows, "tuples": list(graph.edges(data="weight"))}[form]
    if form in ("square file", "rows file"):
        (square if form == "square file" else rows).to_csv(folder / "network")
    else:
        getattr(networkx, form)(graph, folder / "network")
    return (hetsim.read_matrix if form == "square file" else hetsim.read_edges)(folder / "network")


@pytest.mark.parametrize(
    "shape",
    ["graph", "square", "rows", "tuples", "square file", "rows file", "write_graphml", "write_gml", "write_edgelist"],
)
@settings(max_examples=6)
@given(
    st.tuples(*[st.sampled_from(["dict", "series", "to_csv", "to_parquet", "to_excel"])] * 3), st.tuples(*[orders] * 4)
)
def test_any_order_and_format_gives_one_result(tmp_path_factory, shape, forms, shuffles):
    folder = tmp_path_factory.mktemp("inputs")
    risk, recovery, start = map(column, forms, (RISK, RECOVERY, START), shuffles, [folder] * 3)
    model = epidemic(
        network=network(shape, shuffles[3], folder), susceptibility=risk, recovery_rate=recovery, initial=start
    )
    assert_allclose(by_name(model), EXPECTED.probabilities[0], atol=1e-12)


def test_rules_and_observables_are_matched_too(tmp_path):
    risk, recovery, start = (
        column("series", v, order, None)
        for v, order in ((RISK, [3, 1, 0, 2]), (RECOVERY, [1, 0, 3, 2]), (START, [2, 3, 1, 0]))
    )
    rules = [
        Rule(Move("S", "I", risk), Watch("I", network("graph", [2, 0, 3, 1], None))),
        Rule(Move("I", "S", recovery)),
    ]
    model = Model(["S", "I"], rules, start).with_observables(cost=Observable("I", risk))
    assert_allclose(by_name(model), EXPECTED.probabilities[0], atol=1e-12)
    assert exact.solve(model, [1]).observable("cost").value == pytest.approx(EXPECTED.probabilities[0, :, 1] @ RISK)


def test_a_default_index_names_numbered_nodes_and_nothing_else():
    graph = networkx.Graph()
    graph.add_nodes_from([2, 0, 3, 1])
    graph.add_weighted_edges_from(EDGES)
    people = pandas.DataFrame({"susceptibility": RISK, "recovery_rate": RECOVERY, "initial": START})
    assert_allclose(by_name(epidemic(network=graph, **people)), EXPECTED.probabilities[0], atol=1e-12)
    model = hetsim.RandomCache(people["susceptibility"], [1], labels=[2, 0, 3, 1])
    assert (model.rates.tolist(), model.labels) == (RISK, ("2", "0", "3", "1"))
    assert hetsim.RandomCache(people["susceptibility"], [1]).labels is None


def test_groups_by_name():
    contacts = pandas.DataFrame([[1, 3], [0.5, 2]], ["old", "young"], ["old", "young"])
    named = epidemic(contacts=contacts, groups=["young", "old", "young"])
    plain = epidemic(contacts=contacts.to_numpy(), groups=[1, 0, 1])
    assert_allclose(exact.solve(named, [1]).probabilities, exact.solve(plain, [1]).probabilities)
    with pytest.raises(InputError, match="contacts lacks 'yuong'"):
        epidemic(contacts=contacts, groups=["yuong", "old"])


def test_names_that_do_not_agree_are_listed():
    with pytest.raises(InputError, match="initial lacks 'b', and service_rates lacks 'c'"):
        hetsim.Supermarket({"a": 1, "b": 2}, 0.5, initial={"a": 1, "c": 0})
    with pytest.raises(InputError, match="susceptibility lacks 'c'"):
        epidemic(network=[("a", "b"), ("b", "c")], susceptibility={"a": 1, "b": 2})
    with pytest.warns(HetsimWarning, match="lacks 'c' of susceptibility"):
        epidemic(network=[("a", "b")], susceptibility={"a": 1, "b": 2, "c": 3})
    with pytest.warns(HetsimWarning, match="infectivity has no names"):
        epidemic(susceptibility={"a": 1, "b": 2}, recovery_rate={"b": 1, "a": 2}, infectivity=[1, 2])
