"""What a file says of itself is followed, or is asked about."""

import itertools
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hetsim
from hetsim import HetsimWarning, InputError, read_column, read_edges, read_trace
from hetsim.core.spec.edges import as_matrix

ONE_WAY = {(0, 1): 1, (1, 2): 1}
BOTH_WAYS = ONE_WAY | {(1, 0): 1, (2, 1): 1}
TWO_KINDS = {(0, 2): 1, (2, 0): 1, (1, 2): 1, (2, 1): 1, (1, 3): 1, (3, 1): 1}
LOG = '{} - - [03/Feb/2030:07:10:00 +0100] "GET /a HTTP/1.1" 200 90 "-" "a browser"{}\n'


@pytest.mark.parametrize(
    ("content", "keys", "size", "arcs"),
    [
        ("0 1\n1 2", {}, 3, BOTH_WAYS),
        ("0 1\n1 2", {"directed": True}, 3, ONE_WAY),
        ("# Directed graph: votes\n# Nodes: 3 Edges: 2\n# FromNodeId\tToNodeId\n30\t75\n75\t900", {}, 3, ONE_WAY),
        ("# Directed graph: votes\n0 1\n1 2", {"directed": False}, 3, BOTH_WAYS),
        ("# Undirected graph: roads\n# Nodes: 5 Edges: 2\n0 1\n1 2", {}, 5, BOTH_WAYS),
        ("# directed: false\n0 1\n1 2", {}, 3, BOTH_WAYS),
        ("# Actors in films directed by Varda\n0 1\n1 2", {}, 3, BOTH_WAYS),
        ("directed\na b\nb c", {}, 3, ONE_WAY),
        ("# 1-based\n1 2\n2 3", {}, 3, BOTH_WAYS),
        ("# columns: target source\n1 0\n2 1", {"directed": True}, 3, ONE_WAY),
        ("Source,Target,Type\na,b,Directed\nb,c,Directed", {}, 3, ONE_WAY),
        ("infectee,infector\nb,a\nc,b", {"directed": True}, 3, ONE_WAY),
        ("% asym posweighted\n% 2 2 2\n1 2 3\n2 1 4", {}, 2, {(0, 1): 3, (1, 0): 4}),
        ("% asym positive\n1 2 1 1900000000\n1 2 1 1900000020", {"repeats": "sum"}, 2, {(0, 1): 2}),
        ("% bip unweighted\n% 3 2 2\n1 1\n2 1\n2 2", {}, 4, TWO_KINDS),
        ("user,movie\n0,0\n1,0\n1,1", {"bipartite": True}, 4, TWO_KINDS),
        ("c a path\np edge 4 2\ne 1 2\ne 2 3", {}, 4, BOTH_WAYS),
        ('*Vertices 3\n1 "a"\n2 "b"\n3 "c"\n*Arcs\n1 2\n2 3', {}, 3, ONE_WAY),
        ("% a note\n%%MatrixMarket matrix coordinate pattern general\n3 3 2\n2 1\n3 2", {}, 3, ONE_WAY),
    ],
    ids=itertools.count(),
)
def test_a_declaration_is_followed(saved, content, keys, size, arcs):
    expected = np.zeros((size, size))
    for (source, target), weight in arcs.items():
        expected[target, source] = weight
    found = read_edges(saved(content), **keys)
    assert as_matrix("network", getattr(found, "values", found)).toarray().tolist() == expected.tolist()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("# This sample was drawn from a larger and directed network\n0 1\n1 2", "line 1: .* Set directed"),
        ("# u -> v if u follows v\n0 1\n1 2", "Set directed"),
        ("user,movie\n1,1\n1,2\n2,1", "Set bipartite"),
        ("%%MatrixMarket matrix coordinate pattern general\n% kind: bipartite graph\n2 2 1\n2 1", "Set bipartite"),
        ("% sym positive\n1 2\n1 2\n2 3", "Set repeats"),
        ("% sym dynamic\n1 2 1 5\n1 2 -1 9", "edges come and go"),
        ("4 2\n0 1\n1 2", "4 nodes and 2 edges"),
        ("# adjacency list\n0 1 2\n1 2 3", "a line is not one edge"),
        ("nodedef>name VARCHAR\na\nedgedef>node1 VARCHAR,node2 VARCHAR\na,a", "is a GDF graph"),
    ],
    ids=itertools.count(),
)
def test_a_declaration_that_is_unclear_is_asked_about(saved, content, message):
    with pytest.raises(InputError, match=message):
        read_edges(saved(content))


@pytest.mark.parametrize(
    ("read", "content", "message"),
    [
        (read_edges, "# Nodes: 3 Edges: 9\n0 1\n1 2", "does not agree with the file, which has 2 edges"),
        (read_edges, "# 5 2\n0 1\n1 2", "does not agree with the file, which has 3 nodes"),
        (read_edges, "buyer,seller\na,b\nb,c", "Set header = true"),
        (read_edges, "Ann,bea\nann,bea", "'Ann' and 'ann' differ only in case"),
        (read_trace, "ab\nａｂ\nab", "differ only in case, spacing or width"),
        (lambda path: read_column(path, labels=1), "web 1,5\nweb1,2", "differ only in case, spacing or width"),
        (lambda path: read_trace(path, "lba", run="n"), "disk,lba,n\n0,8,1\n1,8,1", "`disk` names several disks"),
    ],
    ids=itertools.count(),
)
def test_what_looks_wrong_gets_a_warning(saved, read, content, message):
    with pytest.warns(HetsimWarning, match=message):
        read(saved(content))


@pytest.mark.parametrize(
    ("ids", "counts", "key"),
    [("lba", "nblocks", "run"), ("offset", "size", "run"), ("page", "visits", "repeat"), ("key", "op_count", "repeat")],
)
def test_a_column_that_is_named_as_a_count_is_asked_about(saved, ids, counts, key):
    path = saved(f"{ids},{counts}\n5,3\n9,1\n")
    with pytest.raises(InputError, match=f'`{counts}` looks like a count. Set {key} = "{counts}"'):
        read_trace(path, ids)
    assert "4 requests" in read_trace(path, ids, **{key: counts}).summary
    assert read_trace(path, ids, **{key: False}).summary.endswith(f"`{counts}` not used")


def test_a_count_is_asked_about_only_if_it_is_not_always_one(saved):
    lines = "key,count\n" + "a,1\nb,1\n" * 20_000
    assert "40,000 requests" in read_trace(saved(lines), "key").summary
    with pytest.raises(InputError, match="looks like a count"):
        read_trace(saved(lines + "a,2\n"), "key")


@given(st.lists(st.tuples(st.integers(0, 30), st.integers(1, 9), st.integers(1, 3)), min_size=1), st.integers(1, 4))
def test_runs_and_repeats_are_the_requests_written_out(tmp_path_factory, lines, block):
    requests = []
    for start, size, repeats in lines:
        requests += sorted({byte // block for byte in range(start, start + size)}) * repeats
    path = tmp_path_factory.mktemp("trace") / "input"
    path.write_text("start,size,times\n" + "\n".join(",".join(map(str, line)) for line in lines))
    found = hetsim.replay(path, [3], column="start", run="size", repeat="times", block_size=block).info
    expected = hetsim.replay(requests, [3]).info
    assert (found["requests"], found["misses"]) == (expected["requests"], expected["misses"])


def test_a_total_below_counts_is_no_object(saved):
    with pytest.raises(InputError, match="line 4: this looks like a total"):
        read_trace(saved("page,hits\na,3\nb,1\nTotal,4"), "page", repeat="hits")


def test_forwarded_addresses_are_no_sites(saved):
    clients = [("192.0.2.1, 192.0.2.7", ""), ("unknown, 2001:db8::1", ""), ("192.0.2.1", ' "192.0.2.8, 192.0.2.9"')]
    with warnings.catch_warnings(action="error"):
        found = read_trace(saved("".join(LOG.format(*client) for client in clients)))
    assert (found.names, found.summary[:21]) == (["/a"], "input: 3 requests for")


@pytest.mark.parametrize("first", ["about 12", "#DIV/0!", "１．５", '""', ""])
def test_a_bad_first_value_is_not_taken_for_the_header(saved, first):
    with pytest.raises(InputError, match="line 2"):
        read_column(saved(f"rate\n{first}\n20\n3\n4\n"))
