"""What every reader of tables shares: select, aligned columns, a #Fields: line, units, and rows with no value."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from hetsim import HetsimWarning, InputError, read_column, read_edges, read_matrix, read_schedule, read_trace
from hetsim.inputs.columns import read_pairs

SACCT = """\
JobID      Partition Elapsed        State
--------- ---------- ------- ------------
7              short      30    COMPLETED
7.batch                   31 CANCELLED by
8               n1,2      50    COMPLETED
"""
PODS = """\
NAME      LAST STATE     AGE   NODE
web-1     Not ready       30   a
db                        31   b
cache-22  Ready           50
"""
AGENT = "Viewer/2.0+(Desk;+Wide,+like+Other)"
LOG = '192.0.2.1 - - [04/Mar/2031:10:00:0{} +0100] "GET /a HTTP/1.1" 200 512 "-" "Viewer (Desk; Wide)" {}\n'


@pytest.mark.parametrize(
    ("content", "column"),
    [
        (SACCT, "Elapsed"),
        (SACCT, 3),
        (PODS, "age"),
        (PODS, None),
        ("| a | took |\n|---|---|\n| x | 30 |\n| y | 31 |\n| z | 50 |", "took"),
        ("".join(LOG.format(at, took) for at, took in enumerate([30, 31, 50])), 11),
        ("".join(LOG.format(at, took) for at, took in enumerate([30, 31, 50])), -1),
        (f"#Fields: ua took\n#Date: today\n{AGENT} 30\na;b 31\n#Software: again\n#Fields: ua took\nc;d 50", "took"),
        (f"#Version: 1\n#Fields: ua took\n{AGENT}\t30\nan agent\t31\nc\t50", "took"),
        ("#separator \\x09\n#fields\tid\ttook\n#types\tstring\tcount\na\t30\nb\t31\nc\t50\n#close\t2031", "took"),
        ("GET /a;s=1 200 x 30\nGET /b;s=1;t 200 y 31\nGET /c,d;e 200 z 50", 5),
        ("name;took\nAnn Lee (x);30\nBea Oh (y);31\nCy Ng (z);50", 2),
        ("host,took\na,30 ms\nb,31ms\nc,50 ms", None),
        ("host;took\na;30 s\nb;31.000,0 ms\nc;0:00:50", 2),
        ("mass\n30 kg\n31 kg\n50 kg", None),
        ("page,hits\na,30\nb,0.031K\nc,0.05 k", None),
    ],
    ids=itertools.count(),
)
def test_a_column_as_programs_print_it(saved, content, column):
    assert_allclose(read_column(saved(content), column), [30, 31, 50])


@given(st.lists(st.tuples(st.sampled_from(["", "a", "a b", "long name"]), st.integers(0, 10**6)), min_size=2))
def test_any_aligned_table_comes_back(tmp_path_factory, rows):
    path = tmp_path_factory.mktemp("aligned") / "input"
    path.write_text(
        "".join(
            f"{f'k{at}':6}{name:12}{value:>9}\n" for at, (name, value) in enumerate([("note", "size"), *rows])
        ).replace("k0 ", "key")
    )
    assert read_column(path, "size").values.tolist() == [value for _, value in rows]


def test_the_fields_of_a_log_cannot_change_unseen(saved):
    with pytest.raises(InputError, match="line 4: the fields change"):
        read_trace(saved("#Fields: page host\n/a x\n/b x\n#Fields: host page\nx /a"), "page")


def test_a_unit_holds_for_the_whole_of_a_long_file(saved):
    lines = "took\n" + "5 ms\n" * 5_000
    found = read_column(saved(lines + "2 s\n"))
    assert (found.values[-1], found.summary) == (2_000, "input: 5,001 values from `took` in ms")
    with pytest.raises(InputError, match="line 5002: '2' cannot be converted"):
        read_column(saved(lines + "2\n" * 100_000))


def test_units_in_a_column_of_their_own_are_not_passed_over(saved):
    with pytest.raises(InputError, match="column 3 gives the values several units"):
        read_column(saved("a 585 ms\nb 2 s\nc 40 ms"))


def test_every_reader_selects_rows(saved):
    path = saved("site,t,from,to,n\n" + "x,0,a,c,1\n" * 500 + "y,0,a,b,2\ny,5,b,a,3\nz,9,a,a,4\nz,9,b,b,5")
    y = {"select": {"site": "y"}}
    assert read_column(path, "n", **y).values.tolist() == [2, 3]
    assert read_column(path, 5, select={"2": [5, 9.0]}).values.tolist() == [3, 4, 5]
    assert read_trace(path, "to", repeat="n", **y).names == ["a", "b"]
    assert read_edges(path, directed=True, **y).weights.tolist() == [3, 2]
    assert read_schedule(path, ["t", "n"], **y).values.tolist() == [2, 3]
    assert read_matrix(path, ["from", "to", "n"], select={"site": ["y", "z"]}).values.tolist() == [[4, 2], [3, 5]]
    assert read_pairs(path, ["from", "to"], **y).values == [("a", "b"), ("b", "a")]
    with pytest.raises(InputError, match="no row that select matches. Its first rows have 'x'"):
        read_column(path, "n", select={"site": "Y"})


def test_select_is_never_ignored(tmp_path):
    np.save(tmp_path / "array.npy", [[0, 1], [1, 2]])
    for read in (read_column, read_edges, read_matrix, read_trace):
        with pytest.raises(InputError, match="select chooses rows of a table"):
            read(tmp_path / "array.npy", select={1: 0})


@pytest.mark.parametrize("content", ["type,server\n3,3\nlong,b", "3 3\nlong b"])
def test_pairs_of_names(saved, content):
    assert read_pairs(saved(content)).values == [("3", "3"), ("long", "b")]


@pytest.mark.parametrize("nobody", ["", "NA"])
def test_a_line_list_keeps_the_cases_that_nobody_infected(saved, nobody):
    path = saved(f"case,by\n0,{nobody}\n1,0.0\n2,1.0\n3,{nobody}\n4,{nobody}\n5,{nobody}")
    with pytest.warns(HetsimWarning, match="skip_blank") if nobody else pytest.raises(InputError, match="skip_blank"):
        read_edges(path, ["by", "case"])
    found = read_edges(path, ["by", "case"], directed=True, skip_blank=True)
    assert (found.ends.tolist(), found.matrix(None).shape) == ([[0, 1], [1, 2]], (6, 6))


def test_a_marker_for_unknown_is_named_and_then_left_out(saved):
    path = saved("day,n\n0,4\n1,-1\n2,6")
    with pytest.raises(InputError, match='line 3: .* missing = "-1"'):
        read_column(path, "n")
    assert (
        read_column(path, "n", missing=-1).values.tolist() == read_schedule(path, missing=-1).values.tolist() == [4, 6]
    )


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        ("age,contact_age,contacts\nyoung,young,8\nyoung,old,2\nold,young,1\nold,old,4", {}),
        (",mean,age,other\n0,8,young,young\n1,1,old,young\n2,2,young,old\n3,4,old,old", {}),
        ("10 10 4\n5 5 8\n5 10 2\n10 5 1", {}),
        ("a,a,5\na,a,3\na,b,2\nb,a,1\nb,b,4", {"repeats": "sum"}),
    ],
)
def test_a_matrix_in_long_form(saved, content, keys):
    assert read_matrix(saved(content), **keys).values.tolist() == [[8, 2], [1, 4]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,a,8\na,b,2\nb,b,4", r"no entry for \('b', 'a'\).* skip_blank"),
        ("a,a,5\na,a,3\na,b,2\nb,a,1\nb,b,4", "Set repeats"),
        ("source,target,weight\na,a,8\na,b,2\nb,a,1\nb,b,4", "lists edges"),
        ("1,2,3\n4,5,6\n7,8,9\n1,5,9", "4 rows of 3 numbers"),
    ],
)
def test_a_long_form_that_is_unclear_asks(saved, content, message):
    with pytest.raises(InputError, match=message):
        read_matrix(saved(content))


def test_three_entries_are_no_dense_matrix(saved):
    assert read_matrix(saved("row,col,value\n1,1,5\n1,2,6\n2,2,7"), skip_blank=True).values.tolist() == [[5, 6], [0, 7]]


def test_a_typical_day_counts_from_midnight(saved):
    path = saved(arrivals([0, 3_600, 86_400]))
    for keys in ({}, {"start": "00:00"}):
        assert_allclose(read_schedule(path, unit="hour", every=6, period=24, **keys).values, [0, 0.25, 0, 0])


def test_intervals_that_split_whole_days_get_a_warning(saved):
    with pytest.warns(HetsimWarning, match="rounded to steps of 1, so intervals of 1.5"):
        read_schedule(saved("onset\n" + "2031-02-01\n2031-02-02\n2031-02-03\n" * 10), unit="day", every=1.5)


def test_a_rate_with_a_unit_is_converted_to_that_of_the_model(saved):
    path = saved("Time,requests\n2031-03-04 10:00,58.5 req/s\n2031-03-04 10:01,1.2K req/s\n2031-03-04 10:02,60 rpm")
    assert_allclose(read_schedule(path, unit="second").values, [58.5, 1_200, 1])
    assert_allclose(read_schedule(path, unit="minute").values, [3_510, 72_000, 60])


def arrivals(seconds, more=""):
    stamps = np.datetime64("2031-03-04T10:00") + (np.array(seconds) * 1e6).astype("timedelta64[us]")
    return f"at{more and ',' + more}\n" + "".join(f"{stamp}{more and ',7'}\n" for stamp in stamps)


@given(st.lists(st.integers(0, 4_000), min_size=1, max_size=60), st.sampled_from([7, 60, 600]))
def test_events_are_counted_into_rates(tmp_path_factory, seconds, every):
    (path := tmp_path_factory.mktemp("events") / "input").write_text(arrivals(seconds, "bytes"))
    found = read_schedule(path, unit="second", every=every, start="2031-03-04 10:00")
    assert_allclose(found.values * every, np.bincount(np.array(seconds) // every))
    assert_allclose(found.times, every * np.arange(len(found.values)))


@pytest.mark.parametrize(
    ("content", "keys", "rates"),
    [
        ("0.3\n0\n0.1\n0.3", {"every": 0.1}, [10, 10, 0, 20]),
        ("id,onset\na,2031-02-09\nb,2031-02-01\nc,2031-02-01", {"unit": "day", "every": 7}, [2 / 7, 1 / 7]),
        ("at\n23:58\n23:58\n00:01", {"unit": "minute", "every": 2}, [1, 0.5]),
        ("".join(LOG.format(at, 1) for at in (0, 1, 1, 4)), {"unit": "second", "every": 2}, [1.5, 0, 0.5]),
        ("".join(LOG.format(at, 1) for at in (0, 1)), {"unit": "second", "every": 2, "columns": [4]}, [1]),
        ("t,cases\n0,4\n1,2\n2,8", {"every": 2, "weights": "cases"}, [3, 4]),
        ("0\n0\n1\n2\n2\n2\n2", {"every": 1, "period": 2}, [3, 1]),
        ("0\n1\n1\n1", {"every": 1, "linear": True}, [1, 1, 3]),
    ],
    ids=itertools.count(),
)
def test_lists_of_events(saved, content, keys, rates):
    assert_allclose(read_schedule(saved(content), **keys).values, rates)


@pytest.mark.parametrize("more", ["", "bytes", "bytes,tokens"])
def test_a_list_of_events_is_not_taken_for_a_series(saved, more):
    content = arrivals(np.random.default_rng(1).uniform(0, 600, 40), more).replace(",7", ",7" * len(more.split(",")))
    with pytest.raises(InputError, match="If each row is one event, set every") as error:
        read_schedule(saved(content), unit="second")
    assert "such as columns" not in str(error.value)


def test_a_series_with_gaps_or_with_the_name_of_a_rate_is_no_list_of_events(saved):
    for seconds, name in [([*range(20), 900], "bytes"), ([0, 1, 3, 50, 99], "bytes"), (np.arange(30) ** 3, "rate")]:
        assert len(read_schedule(saved(arrivals(seconds, name)), unit="second").times) == len(seconds)


def test_events_that_may_be_counts_or_that_are_cut_off_are_pointed_out(saved):
    with pytest.raises(InputError, match='Set weights = "cases"'):
        read_schedule(saved("t,cases\n0,4\n1,2"), every=7)
    with pytest.warns(HetsimWarning, match="the rate from time 60 on is too low"):
        read_schedule(saved(arrivals(range(75))), unit="second", every=60)


@pytest.mark.parametrize(
    ("content", "hours"),
    [
        ("day;time;n\n13.05.2031;08.00;1\n13.05.2031;08.30;2", [0, 0.5]),
        ("time;n\n08.00;1\n10.30;2", [0, 2.5]),
        ("filetime,n\n135800000000000000,1\n135800036000000000,2", [0, 1]),
        ("ticks,n\n640600000000000000,1\n640600036000000000,2", [0, 1]),
        ("time_ns,n\n135800000000000000,1\n135800036000000000,2", [0, 0.01]),
        ("hour,n\n9,1\n6,2\n0,3", [0, 6, 9]),
    ],
)
def test_times_that_look_like_others(saved, content, hours):
    assert_allclose(read_schedule(saved(content), unit="hour").times, hours)


def test_windows_times_in_a_column_that_does_not_say_so_get_a_warning(saved):
    with pytest.warns(HetsimWarning, match="steps of 100 ns"):
        assert read_schedule(saved("at,n\n135800000000000000,1\n135800036000000000,2"), unit="hour").times[1] == 1
