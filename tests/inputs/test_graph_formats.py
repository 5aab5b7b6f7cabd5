"""GML, GraphML and Matrix Market mean what a list of the same edges means."""

import itertools

import networkx
import numpy as np
import pytest
import scipy.io
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

from hetsim import InputError, read_edges, read_matrix
from hetsim.core.spec.edges import as_matrix

MARKET = "%%MatrixMarket matrix coordinate {} general\n2 2 {}\n"


def edge_list(edges):
    """With no header, the reader would rightly ask whether 3e20 is a time, or whether a first line gives the sizes."""
    return "# Directed graph\n# Nodes: 3\n# 0-based\nsource target weight\n" + "".join(
        f"{u} {v} {w}\n" for u, v, w in edges
    )


def gml(edges):
    lines = "".join(f"edge [ source {u} target {v} weight {w} ]\n" for u, v, w in edges)
    return f"graph [ directed 1 node [ id 0 ] node [ id 1 ] node [ id 2 ] # a note [\n{lines}]"


def graphml(edges, more=""):
    lines = "".join(f'<edge source="{u}" target="{v}"><data key="w">{w}</data></edge>' for u, v, w in edges)
    key, nodes = '<key id="w" attr.name="weight" attr.type="int"/>', '<node id="0"/><node id="1"/><node id="2"/>'
    return f'<graphml>{key}<graph edgedefault="directed">{nodes}{lines}</graph>{more}</graphml>'


def market(edges):
    lines = "".join(f"{v + 1} {u + 1} {w}\n" for u, v, w in edges)
    return f"%%MatrixMarket matrix coordinate integer general\n3 3 {len(edges)}\n{lines}"


def matrix(folder, content, **keys):
    (folder / "input").write_text(content)
    found = read_edges(folder / "input", **keys)
    return as_matrix("network", getattr(found, "values", found)).toarray()


@given(
    st.lists(st.tuples(st.integers(0, 2), st.integers(0, 2), st.sampled_from([1.9, 1e-05, 3e20])), min_size=1),
    st.fixed_dictionaries(
        {"repeats": st.sampled_from([None, "once", "sum"]), "keep_loops": st.booleans()},
        optional={"directed": st.booleans(), "weight": st.just(False)},
    ),
)
@example(edges=[(0, 0, 1.9), (0, 0, 1e-05)], keys={"repeats": None, "keep_loops": False})
def test_the_keys_mean_the_same_in_every_format(tmp_path_factory, edges, keys):
    folder, weights = tmp_path_factory.mktemp("graphs"), {}
    for u, v, weight in edges:
        for pair in {(v, u)} if keys.get("directed", True) else {(v, u), (u, v)}:
            if u != v or keys["keep_loops"]:
                weights.setdefault(pair, []).append(1 if "weight" in keys else weight)
    expected = np.zeros((3, 3))
    for pair, own in weights.items():
        expected[pair] = sum(own) if keys["repeats"] == "sum" else own[0]
    for write in (edge_list, gml, graphml, market):
        if keys["repeats"] != "sum" and any(len(set(own)) > 1 for own in weights.values()):
            with pytest.raises(InputError, match="two weights"):
                matrix(folder, write(edges), **keys)
        else:
            assert_allclose(matrix(folder, write(edges), **keys), expected)


@pytest.mark.parametrize("directed", [False, True])
def test_what_the_libraries_write_comes_back(tmp_path, directed):
    graph = networkx.relabel_nodes(networkx.gnm_random_graph(9, 20, seed=1, directed=directed), 'é "{}" & ['.format)
    networkx.set_edge_attributes(graph, {edge: 10.0**-at for at, edge in enumerate(graph.edges)}, "weight")
    expected = networkx.to_numpy_array(graph).T
    for write in (networkx.write_gml, networkx.write_graphml):
        write(graph, tmp_path / "graph")
        found = read_edges(tmp_path / "graph")
        assert (found.names, np.asarray(found).tolist()) == (list(graph), expected.tolist())
    for form in (np.array, sparse.coo_array):
        scipy.io.mmwrite(tmp_path / "graph.mtx", form(expected))
        assert_allclose(read_matrix(tmp_path / "graph.mtx"), expected)


def test_every_graph_of_a_graphml_file_is_read(tmp_path):
    inner = '<graph edgedefault="undirected"><node id="b"/><edge source="b" target="a"/></graph>'
    found = matrix(tmp_path, graphml([(0, 1, 5)], f'<graph><node id="a">{inner}</node></graph>'))
    assert {(k, j): found[k, j] for k, j in np.argwhere(found)} == {(1, 0): 5, (3, 4): 1, (4, 3): 1}


def test_numbered_nodes_take_the_keys_of_an_edge_list(tmp_path):
    assert matrix(tmp_path, market([(0, 1, 5)]), n=5).shape == (5, 5)
    assert read_edges(tmp_path / "input", nodes="names").names == ["1", "2", "3"]
    np.save(tmp_path / "edges.npy", [[70, 0, 1], [80, 1, 2]])
    assert read_edges(tmp_path / "edges.npy", [2, 3], directed=True).ends.tolist() == [[0, 1], [1, 2]]


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (gml([(0, 1, "1,5")]), {}, "not a readable GML"),
        (gml([(0, 1, "NaN")]), {}, "must be finite"),
        (gml([(0, 7, 1)]), {}, "'7', which is no node's id"),
        (gml([(0, 1, 1)])[:-1], {}, "never closed"),
        (gml([(0, 1, 1)]) * 2, {}, "2 graphs"),
        (gml([(0, 1, 1)] * 2).replace("directed", "multigraph"), {}, "Set repeats"),
        (gml([(0, 1, 1)]), {"n": 9}, "declares 3 nodes"),
        (gml([(0, 1, 1)]), {"columns": [2, 1]}, "Leave columns out"),
        (graphml([(0, 1, 1)], '<graph><node id="0"/></graph>'), {}, "several nodes '0'"),
        (graphml([(0, 1, 1)], "<graph><hyperedge/></graph>"), {}, "hyperedges"),
        (MARKET.format("real", 1) + "1 2 1.5D+03", {}, "not a readable Matrix Market"),
        (MARKET.format("real", 1) + "1 2 1,5", {}, "has a comma"),
        (MARKET.format("real", 1) + "1.5 2 1", {}, "outside rows 1 to 2"),
        (MARKET.format("real", 2) + "1 2 1", {}, "declares 2 real entries"),
        (MARKET.format("pattern", 1) + "1 2 7", {}, "lines of 3 numbers"),
        (MARKET.format("complex", 1) + "1 2 1 1", {}, "complex"),
    ],
    ids=itertools.count(),
)
def test_nothing_is_passed_over(tmp_path, content, keys, message):
    with pytest.raises(InputError, match=message):
        matrix(tmp_path, content, **keys)
