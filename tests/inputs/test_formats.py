"""Files in the shapes that people publish. Each must give the answer of the same model written by hand, or ask."""

import bz2
import gzip
import io
import itertools
import re
import zipfile

import networkx
import numpy as np
import openpyxl
import pandas
import pytest
import scipy.io
import zstandard
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import hetsim
from hetsim import HetsimWarning, InputError, exact
from hetsim.inputs.files import text
from hetsim.report.pages.page import report_html
from hetsim.support import limits
from tests.helpers import cli, epidemic

SIS = {"kind": "epidemic", "dynamics": "SIS", "transmission_rate": 1, "recovery_rate": 1, "outside_rate": 0.1}
PATH = [(0, 1, 1), (1, 2, 1), (2, 3, 1)]
WEIGHTED = [(0, 1, 5), (1, 2, 2), (2, 3, 7)]
REQUESTS = [3, 1, 1, 2, 1, 3, 1, 4, 2, 1]


def answer(here, model, **files):
    """The first observable, by the exact solver."""
    for name, content in files.items():
        (here / name).write_bytes(content.encode() if isinstance(content, str) else content)
    result = hetsim.run({"model": model, "methods": ["exact"]}, "out.h5", overwrite=True)[0]["exact"]
    return next(iter(result.observables.values())).value


def by_hand(**options):
    return pytest.approx(exact.solve(epidemic(outside_rate=0.1, **options)).observable("prevalence").value, rel=1e-12)


def written(write):
    write(content := io.BytesIO())
    return content.getvalue()


def graph(attribute="weight"):
    found = networkx.Graph()
    found.add_weighted_edges_from([("dcba"[u], "dcba"[v], weight) for u, v, weight in WEIGHTED], attribute)
    return found


def frame():
    return pandas.DataFrame(WEIGHTED, columns=["u", "v", "count"])


@pytest.mark.parametrize(
    ("content", "keys", "edges"),
    [
        ("5 9\n9 40\n40 41", {"nodes": "names"}, PATH),
        ("0 810 1650\n20 1650 77\n40 77 900\n60 810 1650", {"columns": [2, 3], "nodes": "names"}, PATH),
        (",u,v\n0,0,1\n1,1,2\n2,2,3", {}, PATH),
        ('"from" "to"\n"1" 0 1\n"2" 1 2\n"3" 2 3', {}, PATH),
        ("time,node_a,node_b\n0,2,3\n3,1,2\n9,0,1", {}, PATH),
        ("# src dst timestamp\n0 1 1500\n1 2 1600\n2 3 1700", {}, PATH),
        ("from,to,count\n0,1,5\n1,2,2\n2,3,7", {}, WEIGHTED),
        ("from,to,km\n0,1,5\n1,2,2\n2,3,7", {"weight": False}, PATH),
        ("from,to,km,kg\n0,1,1,5\n1,2,1,2\n2,3,1,7", {"weight": "kg"}, WEIGHTED),
        ("#a b\nb c\nc d", {}, PATH),
        ("#my edges\na b\nb c\nc d", {"comments": True}, PATH),
        ("caf\u00e9 b\nb c\nc d\ncafe\u0301 b\nd d", {}, PATH),
        (written(lambda file: networkx.write_edgelist(graph(), file)), {}, WEIGHTED),
        (written(lambda file: networkx.write_graphml(graph("contacts"), file)), {}, WEIGHTED),
        (gzip.compress(written(lambda file: networkx.write_gml(graph(), file))), {}, WEIGHTED),
        (written(lambda file: scipy.io.mmwrite(file, networkx.to_scipy_sparse_array(graph()))), {}, WEIGHTED),
        ("%%MatrixMarket matrix coordinate pattern symmetric\n% note\n4 4 3\n2 1\n3 2\n4 3\n", {}, PATH),
        (written(lambda file: sparse.save_npz(file, networkx.to_scipy_sparse_array(graph()))), {}, WEIGHTED),
        (written(lambda file: np.savez(file, edges=np.array(PATH)[:, :2])), {}, PATH),
        (written(frame().to_parquet), {}, WEIGHTED),
        (written(frame().to_excel), {}, WEIGHTED),
    ],
    ids=itertools.count(),
)
def test_networks(here, content, keys, edges):
    assert answer(here, SIS | {"network": {"edges": "edges", **keys}}, edges=content) == by_hand(network=edges)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("from,to,km\n0,1,5\n1,2,2", "carry numbers in .'km'.*Set weight"),
        ("#my edges\na b\nb c", "line 1: .* Set comments"),
        ("0 1 1500000000\n1 2 1500000020", "column 3 looks like times"),
        ("20 810 1650\n40 1650 77\n60 77 900", "column 1 looks like times"),
        ("a,b\nb,\nc,d\nd,e", "line 2: a value is missing"),
        ("from,to,weight\n0,1,5\n1,2,\n2,3,\n3,4,", "line 3: a value is missing"),
        ("a b 1\nb a 2", "two weights"),
        ("a b {'weight': print(1)}", "line 1: .* plain values"),
        ("graph G {\na -- b\n}", "a Graphviz graph"),
        ('{"nodes": []}', "is JSON"),
        ("<graphml><graph>", "not a readable GraphML"),
        ("%%MatrixMarket matrix coordinate real general\n9999999999 9999999999 1\n1 1 1\n", "past the limit"),
    ],
    ids=itertools.count(),
)
def test_a_network_that_is_unclear_asks(here, content, message):
    with pytest.raises(InputError, match=message):
        answer(here, SIS | {"network": {"edges": "edges"}}, edges=content)


def test_gaps_between_numbered_nodes_are_pointed_out(here):
    with pytest.warns(HetsimWarning, match='5 of 9 people have no edge.*nodes = "names"'):
        answer(here, SIS | {"network": {"edges": "edges", "first": 1}}, edges="2 4\n4 8\n8 9")


def test_rows_of_numbers_are_a_matrix(here):
    triangle = by_hand(network=[(0, 1), (1, 2), (0, 2)])
    assert answer(here, SIS | {"network": [[0, 1, 1], [1, 0, 1], [1, 1, 0]]}) == triangle
    assert answer(here, SIS | {"network": [[0, 1], [1, 2]]}) == by_hand(network=[(0, 1), (1, 2)])
    assert answer(here, SIS | {"network": [list(edge) for edge in WEIGHTED]}) == by_hand(network=WEIGHTED)


@pytest.mark.parametrize("keys", [{"labels": "id"}, {}])
@pytest.mark.parametrize("names", ["0123", "1234", "wxyz"])
def test_people_in_another_order(here, names, keys):
    edges = "source,target\n" + "\n".join(f"{names[u]},{names[v]}" for u, v, _ in PATH)
    people = "id,risk\n" + "\n".join(f"{names[k]},{k + 1}" for k in (1, 3, 2, 0))
    model = SIS | {"network": {"edges": "edges"}, "susceptibility": {"file": "people", "column": "risk", **keys}}
    assert answer(here, model, edges=edges, people=people) == by_hand(network=PATH, susceptibility=[1, 2, 3, 4])


@pytest.mark.parametrize(
    "contacts",
    [
        ",a,b,c\na,1,2,3\nb,4,5,6\nc,7,8,9",
        "a,b,c\n1,2,3\n4,5,6\n7,8,9",
        "# a,b,c\n1,2,3\n4,5,6\n7,8,9",
        "a,b,c,group\n1,2,3,a\n4,5,6,b\n7,8,9,c",
        ",b,a,c\na,2,1,3\nb,5,4,6\nc,8,7,9",
        ",a,b,c\n0,1,2,3\n1,4,5,6\n2,7,8,9",
    ],
    ids=itertools.count(),
)
def test_groups_in_another_order_and_one_with_nobody(here, contacts):
    model = SIS | {"contacts": {"file": "contacts"}, "counts": {"file": "people", "labels": "group"}}
    found = answer(here, model, contacts=contacts, people="group,people\nc,4\na,2\nb,3")
    assert found == by_hand(contacts=[[1, 2, 3], [4, 5, 6], [7, 8, 9]], counts=[2, 3, 4])
    with pytest.warns(HetsimWarning, match="nobody in 'b'"):
        found = answer(here, model, people="group,people\nc,4\nb,0\na,2")
    assert found == by_hand(contacts=[[1, 3], [7, 9]], counts=[2, 4])
    with pytest.raises(InputError, match="contacts lacks 'd', and counts lacks 'b'"):
        answer(here, model, people="group,people\nc,4\na,2\nd,3")


def oracle_general():
    records = np.zeros(len(REQUESTS), "<u4,<u8,<u4,<i8")
    records["f1"] = np.array(REQUESTS, np.uint64) + np.uint64(2**63)
    return records.tobytes()


def lines(pattern):
    return "".join(pattern.format(at=at, id=item, more=" 0 9" * (at % 3 == 0)) for at, item in enumerate(REQUESTS))


LOG = '192.0.2.{at} - - [01/Jul/2020:00:00:00 +0000] "GET /p{id} HTTP/1.1" 200 512'


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        ("# time, object, size\n" + lines("{at},p{id},512\n"), {"column": "object"}),
        (lines("{at} GET p{id} 4096{more}\n"), {"column": 3}),
        (lines(LOG + "\n"), {}),
        (lines(LOG + ' "-" "A browser, 1.0"\n') + '192.0.2.1 - - [01/Jul/2020:00:00:00 +0000] "-" 408 0\n', {}),
        (
            zstandard.compress(oracle_general()[:100]) + zstandard.compress(oracle_general()[100:]),
            {"format": "oracleGeneral"},
        ),
        (np.array(REQUESTS, ">i4").tobytes(), {"format": ">i4"}),
        (bz2.compress(lines("{id}\n").encode(), 1), {}),
        (written(lambda file: np.save(file, np.array([f"é{item}".encode() for item in REQUESTS]))), {}),
        (written(pandas.DataFrame({"at": range(10), "key": REQUESTS}).to_parquet), {"column": "key"}),
        (pandas.Series(REQUESTS, name="page").to_csv(), {}),
    ],
    ids=itertools.count(),
)
def test_traces(here, content, keys):
    expected = exact.solve(hetsim.RandomCache([5, 2, 2, 1], [2])).observable("miss_ratio").value
    model = {"kind": "cache", "lists": [2], "rates": {"trace": "trace", **keys}}
    assert answer(here, model, trace=content) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (lines("{at} GET p{id} 4096{more}\n").encode(), {}, "Set column"),
        (oracle_general()[:-1], {"format": "oracleGeneral"}, "ends inside a record"),
        (oracle_general(), {}, "set format"),
        (oracle_general(), {"format": "f8"}, "whole numbers"),
        (zstandard.compress(np.arange(1e5).tobytes())[:-99], {"format": "i1"}, "ends in the middle"),
    ],
    ids=itertools.count(),
)
def test_a_trace_that_is_unclear_asks(tmp_path, content, keys, message):
    (tmp_path / "trace").write_bytes(content)
    with pytest.raises(InputError, match=message):
        hetsim.read_trace(tmp_path / "trace", **keys)


def test_a_trace_in_which_no_id_repeats_is_pointed_out(tmp_path):
    (tmp_path / "trace").write_text(lines("{at},{id}\n"))
    with pytest.warns(HetsimWarning, match="almost no id repeats"):
        hetsim.read_trace(tmp_path / "trace", 1)


@pytest.mark.parametrize("delimiter", [",", " ", "\t", " ; "])
def test_long_files_are_read_as_short_ones_are(tmp_path, monkeypatch, delimiter):
    """Most of a long file is split many lines at once. The odd lines in between must not be."""
    monkeypatch.setattr(text, "CHUNK", 10_000)
    ends = np.random.default_rng(1).permutation(40_000).reshape(-1, 2)
    rows = [f"{u}{delimiter}{v}{delimiter}{u / 8}" for u, v in ends]
    rows[9_000] += "\n\n# a note"
    rows[15_000] = '"' + rows[15_000].replace(delimiter, '"' + delimiter, 1)
    (path := tmp_path / "edges").write_text("\n".join(rows))
    found = hetsim.read_edges(path).matrix(None)
    assert_array_equal(found[ends[:, 0], ends[:, 1]], ends[:, 0] / 8)
    rows[12_000], rows[12_001] = f"1{delimiter}2", delimiter.join("1234")
    path.write_text("\n".join(rows))
    with pytest.raises(InputError, match="line 1200[34]"):
        hetsim.read_edges(path)


def test_many_binary_ids(tmp_path):
    ids = np.random.default_rng(1).zipf(1.1, 100_000) % 2**40 - 5
    ids.tofile(tmp_path / "trace")
    found, (names, counts) = hetsim.read_trace(tmp_path / "trace", format="i8"), np.unique(ids, return_counts=True)
    assert dict(zip(found.names, found.values)) == dict(zip(map(str, names), counts / len(ids)))


@pytest.mark.parametrize("kind", ["i1", ">i4", "i8", "u8"])
def test_binary_ids_keep_their_digits_to_the_ends_of_their_range(tmp_path, kind):
    ends = np.iinfo(kind)
    ids = [ends.min, ends.min + 1, 9, 10, ends.max] + [0] * (ends.min < 0)
    np.array(ids, kind).tofile(tmp_path / "trace")
    assert list(hetsim.read_trace(tmp_path / "trace", format=kind).names) == list(map(str, ids))


def sheet(tmp_path, cells, size=None):
    book = openpyxl.Workbook()
    for cell in cells:
        book.active.append([cell])
    with zipfile.ZipFile(io.BytesIO(written(book.save))) as old, zipfile.ZipFile(tmp_path / "book", "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb'(?<=dimension ref=")[^"]*', size, old.read(name)) if size else old.read(name))
    return tmp_path / "book"


def test_no_cell_of_a_column_is_dropped(tmp_path):
    assert_allclose(hetsim.read_column(sheet(tmp_path, ["rate", 1, 2, 3, 4], b"A1:A3")), [1, 2, 3, 4])
    with pytest.raises(InputError, match="line 3: .* formula with no stored value"):
        hetsim.read_column(sheet(tmp_path, ["rate", 1, "=1+1", 3, 4]))
    (tmp_path / "text").write_text("rate\n1\n\n3\n# a note\n4")
    for path in (sheet(tmp_path, ["rate", 1, None, 3, 4]), tmp_path / "text"):
        with pytest.raises(InputError, match="line 3: a value is missing"):
            hetsim.read_column(path)
        assert_allclose(hetsim.read_column(path, skip_blank=True), [1, 3, 4])


def test_limits_apply_after_decompression(tmp_path, monkeypatch):
    (tmp_path / "graph").write_bytes(zstandard.compress(b"<graphml>" + b" " * 10**7))
    monkeypatch.setattr(limits, "memory_limit", lambda: 1e8)
    with pytest.raises(InputError, match="Reading .*graph needs about"):
        hetsim.read_edges(tmp_path / "graph")


def test_what_was_read_is_said_and_exported_as_utf8(here, monkeypatch):
    (here / "edges.csv").write_text("from,to,count,day\nжук,b,2,1\nb,c,3,1\nc,c,1,2\n", "utf-8")
    model = "\n".join(f"{key} = {value!r}" for key, value in SIS.items())
    (here / "s.toml").write_text(f'methods = ["mean_field"]\n[model]\n{model}\nnetwork.edges = "edges.csv"')
    line = "edges.csv: 3 people, 2 edges, weights from `count`; 1 loop dropped; `day` not used"
    assert line in cli("run", "s.toml", "--dry-run").stderr
    assert line in cli("run", "s.toml").stderr
    assert line in report_html(hetsim.load("s.h5"), "", "1%")
    monkeypatch.setenv("PYTHONIOENCODING", "cp1252")
    assert "жук" in cli("show", "s.h5", "--csv", encoding="utf-8").stdout
