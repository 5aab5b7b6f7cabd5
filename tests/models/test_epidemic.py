import networkx
import numpy as np
from numpy.testing import assert_allclose
from scipy import sparse

from hetsim import Model, Move, Rule, Watch, exact
from tests.helpers import epidemic, oracle


def test_every_form_of_network_gives_one_epidemic_and_loops_do_nothing():
    edges = [(0, 1, 2.0), (1, 2, 1.0), (2, 3, 0.5), (2, 1, 1.0), (3, 3, 9.0)]
    graph = networkx.Graph()
    graph.add_weighted_edges_from(edges)
    matrix = np.array([[0, 2, 0, 0], [2, 0, 1, 0], [0, 1, 0, 0.5], [0, 0, 0.5, 0]])
    exposure, shedding = np.array([1, 2, 1, 3.0]), np.array([2, 1, 0.5, 1])
    infection = Rule(Move(0, 1, exposure), Watch([2], matrix * shedding))
    expected = oracle(Model(list("SEIR"), [infection, Rule(Move(1, 2), rate=2), Rule(Move(2, 3))], [2, 0, 0, 0]), 1.5)
    named = [(f"p{u}", f"p{v}", weight) for u, v, weight in edges]
    for network in (edges, named, graph, sparse.csr_matrix(matrix), matrix):
        model = epidemic("SEIR", network=network, incubation_rate=2, susceptibility=exposure, infectivity=shedding)
        assert_allclose(exact.solve(model, [1.5]).probabilities[0], expected, atol=1e-12)


def test_a_directed_edge_infects_its_head_only():
    graph = networkx.DiGraph([("a", "b")])
    ends = [
        exact.solve(epidemic("SIR", network=graph, initial=start)).probabilities[:, 2]
        for start in (["I", "S"], ["S", "I"])
    ]
    assert_allclose(ends, [[1, 0.5], [0, 1]])


def test_a_contact_matrix_has_the_person_at_risk_on_its_rows():
    contacts, groups = np.array([[1, 3], [0.5, 2]]), np.array([0, 1, 1])
    pairs = contacts[groups][:, groups] / [1, 2, 2]
    expected = oracle(Model(list("SI"), [Rule(Move(0, 1), Watch([1], pairs)), Rule(Move(1, 0))], [1, 0, 0]), 1)
    assert_allclose(exact.solve(epidemic(contacts=contacts, groups=groups), [1]).probabilities[0], expected)
