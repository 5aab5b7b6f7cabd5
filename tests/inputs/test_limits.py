"""Files that would take endless time or memory. A pattern that backtracks makes these tests hang."""

import gzip
import itertools
import tracemalloc
from contextlib import suppress

import pytest
import zstandard

from hetsim import InputError, read_column, read_edges, read_matrix, read_schedule, read_trace
from hetsim.inputs.files import compression, text
from hetsim.inputs.tables import table

READERS = [read_column, read_edges, read_matrix, read_schedule, read_trace]
PACKERS = [gzip.compress, zstandard.compress]


@pytest.mark.parametrize(
    "piece", ["<!-- a -->\n", "<?a?> ", " \n", "# \n", "%\n", "c\n", "/* */", "[ ", '"', "1,", "a "]
)
def test_a_head_that_repeats_one_piece_is_told_at_once(tmp_path, piece):
    (path := tmp_path / "input").write_text(piece * 300 + "?")
    for read in READERS:
        with suppress(InputError):
            assert read(path).summary.startswith("input: ")


@pytest.mark.parametrize("read", READERS)
def test_an_endless_line_is_refused_in_little_memory(tmp_path, read):
    (path := tmp_path / "input").write_bytes(gzip.compress(b"1," * 500_000) * 2_000)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="line 1: its length is past the limit of 10,000,000 characters"):
            read(path)
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("read", "pack"), list(zip(READERS, itertools.cycle(PACKERS))))
def test_a_file_that_unpacks_too_far_is_refused(tmp_path, monkeypatch, read, pack):
    monkeypatch.setattr(compression, "ALWAYS_UNPACKED", 1_000_000)
    (path := tmp_path / "input").write_bytes(pack(b"1,2\n" * 1_000_000))
    with pytest.raises(InputError, match="unpacks to more than 1.0 MB and to more than 200 times its size"):
        read(path)


def test_only_a_trace_may_have_any_number_of_lines(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "MAX_LINES", 100)
    (path := tmp_path / "input").write_text("7\n" * 200)
    with pytest.raises(InputError, match="more than 100 lines"):
        read_column(path)
    assert "200 requests" in read_trace(path).summary


def test_a_row_of_too_many_cells_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(table, "MAX_CELLS", 100)
    (path := tmp_path / "input").write_text("7," * 200 + "7")
    with pytest.raises(InputError, match="201 cells in a row"):
        read_column(path)


@pytest.mark.parametrize("mark", [",", " ", "\t"])
def test_whole_numbers_in_bulk_are_read_and_checked_like_any_others(tmp_path, mark):
    path, count = tmp_path / "edges", 30_000
    lines = f"source{mark}target\n" + "".join(f"{node}{mark}{node + 1}\n" for node in range(count))
    path.write_text(lines)
    assert read_edges(path, directed=True).ends.tolist() == [[node, node + 1] for node in range(count)]
    for ending in ("1,\n2,3", "1,2\n3,", "1,2,3\n4", f"1,{10**20}"):
        path.write_text(lines + ending.replace(",", mark))
        with pytest.raises(InputError, match=r"line 3000[23]|no position"):
            read_edges(path)
