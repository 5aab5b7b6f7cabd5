"""A case on each side of the thresholds by which a file is judged."""

import itertools
import warnings

import numpy as np
import pytest

from hetsim import HetsimWarning, InputError, Schedule, read_column, read_edges, read_schedule, read_trace
from hetsim.inputs.requests import traces
from hetsim.inputs.tables import text_rows

NOTES = "A note\n"


@pytest.mark.parametrize(
    ("read", "passes", "fails", "message"),
    [
        # A header is looked for below the notes that statistical offices write, and not among the data.
        (
            lambda path: read_column(path, "n"),
            NOTES * 25 + "k,n\n" + "a,1\n" * 60,
            "a,1\n" * 60 + "k,n",
            "Unknown column",
        ),
        # The layout is judged well below any title.
        (read_column, NOTES * 100 + "a;1\n" * 400, NOTES * 400 + "a;1\n" * 400, "line"),
        # A blank line below a title is nothing, and one below a name is an empty cell.
        (read_column, "Rates in May\n\n1\n2", "Daily rate\n\n1\n2", "a value is missing"),
        # A label declares, and a sentence may be about something else. Only the start of a line is searched.
        (
            read_edges,
            "# a small directed graph\n0 1",
            "# it was made from a larger directed graph\n0 1",
            "Set directed",
        ),
        (read_edges, f"# {'so ' * 999}directed\n0 1", f"# {'so ' * 9}directed\n0 1", "Set directed"),
        # Attributes are handed to Python's parser only up to a safe length.
        (read_edges, f"a b {{'c': '{'x' * 999}'}}", f"a b {{'c': '{'x' * 50_000}'}}", "not two nodes"),
        # Lines that all differ are records with a time in them, once there are enough to tell.
        (
            read_trace,
            "GET a\nGET b c\nGET d",
            "".join(f"GET x{at}{' y' * (at % 2)}\n" for at in range(30)),
            "several col",
        ),
        # A third column holds weights, unless they are as large as Unix times.
        (read_edges, "0 1 90000000\n1 2 90000020", "0 1 200000000\n1 2 200000020", "looks like times"),
        # A column called date holds a spreadsheet's days if they fall in this age.
        (lambda path: read_schedule(path, unit="day"), "date,n\n47600,1", "date,n\n4760,1", "plain numbers"),
        (lambda path: read_schedule(path, unit="day"), "date,n\n47600,1", "date,n\n476000,1", "plain numbers"),
        # A missing hour is asked about only when clocks go forward.
        (
            lambda path: read_schedule(path, unit="hour"),
            "2031-06-29 00:00,1\n2031-06-29 01:00,1\n2031-06-29 03:00,1",
            "2031-03-30 00:00,1\n2031-03-30 01:00,1\n2031-03-30 03:00,1",
            "summer time",
        ),
        # Runs that stand for more requests than can be replayed come from a wrong column.
        (lambda path: next(iter(traces.Requests.in_file(path, 1, repeat=2))), "7 1e9", "7 1e11", "past the limit"),
    ],
    ids=itertools.count(),
)
def test_a_threshold_parts_two_files(tmp_path, read, passes, fails, message):
    (path := tmp_path / "input").write_text(passes)
    read(path)
    path.write_text(fails)
    with pytest.raises(InputError, match=message):
        read(path)


@pytest.mark.parametrize(
    ("read", "quiet", "loud"),
    [
        (read_trace, [*range(90), *range(10)], [*range(99), 0]),
        (read_trace, range(5), range(50)),
        (lambda path: read_edges(path).matrix(None), *([f"0 {node}" for node in range(gap, 40)] for gap in (3, 9))),
    ],
)
def test_a_warning_needs_enough_to_go_by(tmp_path, read, quiet, loud):
    (path := tmp_path / "input").write_text("\n".join(map(str, quiet)))
    with warnings.catch_warnings(action="error"):
        read(path)
    path.write_text("\n".join(map(str, loud)))
    with pytest.warns(HetsimWarning):
        read(path)


def test_far_down_a_list_of_names_a_word_such_as_user_is_no_header(tmp_path):
    (path := tmp_path / "input").write_text("ann\nbea\nann\ncy\nbea\nuser\nann\ncy")
    assert "8 requests" in read_trace(path).summary


def test_a_node_with_a_huge_number_takes_no_memory(tmp_path):
    (path := tmp_path / "input").write_text(f"0 {10**15}")
    assert read_edges(path).nodes.tolist() == [0, 10**15]


def test_comments_cannot_fill_the_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(text_rows, "MAX_COMMENTS", 10)
    (path := tmp_path / "input").write_text("1\n" + "# a note\n" * 20)
    with pytest.raises(InputError, match="comment lines"):
        read_column(path)


def test_a_year_of_two_digits_lies_between_1969_and_2068():
    days = Schedule(["01-Jan-69", "01-Jan-68"], [1, 2], unit="day").times[1]
    assert days == (np.datetime64("2068-01-01") - np.datetime64("1969-01-01")).astype(int)


def test_rounding_does_not_choose_the_side_of_a_break():
    assert Schedule([0, 0.1 + 0.2], [1, 2]).at(0.3) == 2
    with pytest.raises(InputError, match="differ only by rounding"):
        Schedule([0, 0.3, 0.1 + 0.2], [1, 2, 3])
