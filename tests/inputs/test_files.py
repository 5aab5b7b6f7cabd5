import gzip
import io
import itertools
import lzma
import tracemalloc

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from hetsim import InputError, read_column, read_edges, read_matrix, read_trace

CLEAN = "page,hits\ncafé,1234.5\nb,20\nc,0.25\n"
VALUES = [1234.5, 20, 0.25]


def saved(tmp_path, content):
    path = tmp_path / "input"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def workbook(*sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


def npy(values):
    np.save(content := io.BytesIO(), values)
    return content.getvalue()


def column(path, column=None, labels=None, **layout):
    found = read_column(path, column, labels, **layout)
    return found.values, found.names


def trace(path, column=None, **keys):
    found = read_trace(path, column, **keys)
    return found.values, found.names


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252")),
        *(CLEAN.replace("\n", ending) for ending in ("\r\n", "\r", "\n\n", "\n,\n", ",\n")),
        *(CLEAN.replace(",", delimiter) for delimiter in (";", "\t", "   ", "|", " , ")),
        *(CLEAN.replace(",", delimiter).replace(".", ",") for delimiter in ";\t "),
        *(CLEAN.replace("1234.5", number) for number in ('"1,234.5"', "1 234.5", "1'234.5", "1.2345E+03")),
        "page;hits\ncafé;1.234,5\nb;20\nc;0,25",
        '"page","hits"\n"café","1234,5"\n"b","20"\n"c","0,25"',
        "Hits, by page\n\n" + CLEAN,
        "Hits,\nExported 2024-01-05,\n" + CLEAN,
        "# a comment\n" + CLEAN,
        "sep=;\n" + CLEAN.replace(",", ";"),
        CLEAN.replace("page,hits", " Page , HITS "),
        gzip.compress(CLEAN.encode("utf-16")),
        lzma.compress(CLEAN.encode()),
        workbook([["My title"], [], ["page", "hits"], ["café", 1234.5], ["b", 20], ["c", 0.25]]),
    ],
    ids=itertools.count(),
)
def test_a_table_as_people_save_it(tmp_path, content):
    path = saved(tmp_path, content)
    values, labels = column(path, "hits", "page")
    assert (values.tolist(), labels) == (VALUES, ["café", "b", "c"])
    assert column(path)[0].tolist() == column(path, 2)[0].tolist() == VALUES


@pytest.mark.parametrize(
    "content",
    [
        "1234.5\n20\n0.25",
        "1234,5\n20\n0,25",
        "rate\n1 234,5\n20\n0,25",
        "1234.5, 20, 0.25",
        "a,1234.5\nb,20\nc,25%",
        npy(VALUES),
        gzip.compress(npy([VALUES])),
    ],
    ids=itertools.count(),
)
def test_numbers_alone(tmp_path, content):
    assert column(saved(tmp_path, content))[0].tolist() == VALUES


@given(st.lists(st.floats(0, 1e12), min_size=2, max_size=6), st.sampled_from(",;\t "), st.booleans())
def test_any_floats_come_back_or_are_refused(tmp_path_factory, values, delimiter, comma):
    mark = "," if comma and delimiter != "," else "."
    lines = [f"id{delimiter}rate"] + [f"k{i}{delimiter}{repr(v).replace('.', mark)}" for i, v in enumerate(values)]
    path = saved(tmp_path_factory.mktemp("floats"), "\n".join(lines))
    assert column(path, "rate", decimal=mark)[0].tolist() == values
    try:
        found = column(path, "rate")[0].tolist()
    except InputError as error:
        found = values if "Set decimal" in str(error) else error
    assert found == values


@pytest.mark.parametrize(
    ("content", "message", "keys", "settled"),
    [
        ("hits\n1,234\n2,500", r"line 2: '1,234' could be 1234 or 1.234. Set decimal", {"decimal": "."}, [1234, 2500]),
        ("1.234\n987", "line 1: .* Set decimal", {"decimal": ","}, [1234, 987]),
        ("1,5\n2,25", "line 1: .* Set delimiter", {"delimiter": "none"}, [1.5, 2.25]),
        ("1 234\n2 500", "line 1: .* Set delimiter", {"delimiter": "space", "column": 2}, [234, 500]),
        ("a,b\n1.5,2\n3,4", "line 1: 2 of its columns .* Set column", {"column": "b"}, [2, 4]),
        ("a,N/A\nb,2\nc,3", "line 1: .* header or a row with a bad value", {"skip": 1}, [2, 3]),
        ("k,v\na,oops\nb,2\nc,3\nd,4", "line 2: .* header or a row with a bad value", {"skip": 2}, [2, 3, 4]),
        ("a,1\nb,2\nTotal,3", "line 3: this looks like a total", {"skip_last": 1}, [1, 2]),
        (workbook([[1], [2]], [[3], [4]]), "Set sheet", {"sheet": "sheet2"}, [3, 4]),
    ],
    ids=itertools.count(),
)
def test_an_ambiguous_file_names_the_key_that_settles_it(tmp_path, content, message, keys, settled):
    path = saved(tmp_path, content)
    with pytest.raises(InputError, match=f"input.*{message}"):
        column(path)
    assert column(path, **keys)[0].tolist() == settled


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "holds no data"),
        (CLEAN.replace("20", ""), "line 3: a value is missing"),
        (CLEAN.replace("20", "-20"), "line 3: '-20'"),
        (CLEAN.replace("20", "nan"), "line 3: 'nan'"),
        (CLEAN.replace("1234.5", "1,234.5"), "line 2: it has 3 cells"),
        (CLEAN.replace("hits", "hit"), "Did you mean 'hit'"),
        (CLEAN.replace("b,", '"b,'), "line 3: a quotation mark"),
        (gzip.compress(CLEAN.encode())[:-12], "cannot be read"),
        (CLEAN.replace("b,", "äöü,").encode() + b"\xff,1", "line 5: this is UTF-8 text with a stray byte"),
        (bytes(range(256)) * 4, "not text"),
        (b"PK\x03\x04 broken", "not a readable .xlsx"),
    ],
    ids=itertools.count(),
)
def test_a_broken_file_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        column(saved(tmp_path, content), "hits")


def test_npy_files_run_no_code_and_allocate_nothing_on_trust(tmp_path):
    with pytest.raises(InputError, match="type object"):
        column(saved(tmp_path, npy(np.array([{}]))))
    huge = npy(np.zeros((2, 2))).replace(b"(2, 2), }" + b" " * 12, b"(9999999, 9999999), }")
    with pytest.raises(InputError, match="past the limit"):
        read_matrix(saved(tmp_path, huge))


@pytest.mark.parametrize(
    "content",
    [
        "1,2.5\n0,4",
        "1 2,5\n0 4",
        "a;b\n1;2,5\n0;4",
        "Contacts\n,a,b\na,1,2.5\nb,0,4",
        ",0,1\n0,1,2.5\n1,0,4",
        "age,a,b\na,1,2.5\nb,0,4",
        npy(np.asfortranarray([[1, 2.5], [0, 4]])),
    ],
    ids=itertools.count(),
)
def test_matrices(tmp_path, content):
    assert read_matrix(saved(tmp_path, content)).values.tolist() == [[1, 2.5], [0, 4]]


def test_an_empty_corner_is_not_taken_for_a_header(tmp_path):
    with pytest.raises(InputError, match="line 1"):
        read_matrix(saved(tmp_path, ",2.25,0\n0.5,4,12\n3,1,0.125"))


def test_edge_lists(tmp_path):
    def edges(content, first=None):
        matrix = sparse.triu(read_edges(saved(tmp_path, content), first=first).matrix(None))
        return [(u, v) if weight == 1 else (u, v, weight) for u, v, weight in zip(*matrix.coords, matrix.data)]

    for content in (
        "0,1\n1,2",
        "# Nodes: 3\n0\t1\n1\t2",
        "source;target\n0;1\n1;2",
        "0 1 {}\n1 2 {}",
        npy([[0, 1], [1, 2]]),
    ):
        assert edges(content) == [(0, 1), (1, 2)]
    assert edges("Weight, time, Target, Source\n0.5, 7, 1, 0\n2, 8, 2, 1") == [(0, 1, 0.5), (1, 2, 2)]
    assert read_edges(saved(tmp_path, "From,To\nx,y\ny,z")).names == ["x", "y", "z"]
    assert edges("1 2 0,5\n2 3 2", first=1) == [(0, 1, 0.5), (1, 2, 2)]
    with pytest.raises(InputError, match='Set first .* nodes = "names"'):
        edges("1 2\n2 3")


@pytest.mark.parametrize(
    ("content", "which"),
    [
        ("7\n3\n3\n9\n", None),
        ("Requests of Monday\nid\n7\n3\n\n3\n9", None),
        ("when;ID\n1:00;7\n1:01;3\n1:02;3\n1:03;9", "id"),
        ("10 7 x\n11 3 x\n12 3 y\n13 9 x", 2),
        (npy([7, 3, 3, 9]), None),
    ],
    ids=itertools.count(),
)
def test_traces(tmp_path, content, which):
    shares, labels = trace(saved(tmp_path, content), which)
    assert (shares.tolist(), labels) == ([0.5, 0.25, 0.25], ["3", "7", "9"])


def test_a_trace_whose_ids_are_only_mostly_numbers_keeps_its_first_line(tmp_path):
    shares, labels = trace(saved(tmp_path, "a7\n31\n31\n95\n31\na7\n31\n95"), None)
    assert (shares.tolist(), labels) == ([0.5, 0.25, 0.25], ["31", "a7", "95"])


@pytest.mark.parametrize(
    ("content", "message"), [("1,7\n2,3\n3,3", "Set column"), ("resource\n/a\n/b\n/c\n/a\n/d", "Set header")]
)
def test_ambiguous_traces(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        trace(saved(tmp_path, content), None)


def test_a_traces_memory_does_not_follow_its_length(tmp_path):
    peaks = []
    for repeats in (20_000, 80_000):
        path = saved(tmp_path, "/a\n/b\n/a\n" * repeats)
        tracemalloc.start()
        assert trace(path, None)[1] == ["/a", "/b"]
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]
