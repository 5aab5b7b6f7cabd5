"""Files of measured durations. Each must give the intervals that were measured, or ask."""

import itertools

import numpy as np
import pandas
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hetsim
from hetsim import HetsimWarning, InputError, PhaseType, read_column, read_durations

INF = np.inf
COUNTED = [(1, 1, 6), (2, 2, 9), (3, 3, 4)]
CENSORED = [(5, 5, 1), (9, INF, 1), (2, 2, 1)]
BINNED = [(0, 1, 6), (1, 2, 9), (2, INF, 4)]
QUANTILES = [(0, 2, 0.5), (2, 8, 0.4), (8, 40, 0.09), (40, INF, 0.01)]
BUCKETS = (
    '# TYPE t histogram\nt_bucket{le="1"} 6\nt_bucket{le="2"} 15\nt_bucket{le="+Inf"} 19\nt_sum 28.5\nt_count 19\n'
)
HDR = """\
       Value     Percentile TotalCount 1/(1-Percentile)

       1.000 0.000000000000          1           1.00
       4.000 0.500000000000         50           2.00
       9.000 0.900000000000         90          10.00
      30.000 1.000000000000        100
#[Mean    =        5.100, StdDeviation   =        4.000]
#[Max     =       30.000, Total count    =          100]
"""


def intervals(data):
    return np.column_stack([data.low, data.high, data.weights])


@pytest.mark.parametrize(
    ("content", "keys", "expected"),
    [
        ("days,count\n1,6\n2,9\n3,4", {}, COUNTED),
        ("n_cases;delay\n6;1\n9;2\n4;3\n0;4", {}, COUNTED),
        ("6 1\n9 2\n4 3", {"column": 2, "weights": 1}, COUNTED),
        ("days,count,cumulative_percent\n1,6,32\n2,9,79\n3,4,100", {}, COUNTED),
        ("days,share\n1,0.3\n2,0.5\n3,0.2", {}, [(1, 1, 0.3), (2, 2, 0.5), (3, 3, 0.2)]),
        ("days,count\n2,9\n1,6", {"weights": False, "column": 1}, [(2, 2, 1), (1, 1, 1)]),
        ("unit,days,censored\na,5,0\nb,9,1\nc,2,0", {}, CENSORED),
        ("time,event\n5,TRUE\n9,FALSE\n2,TRUE", {}, CENSORED),
        ("time,status\n5,2\n9,1\n2,2", {"event": {"status": 2}}, CENSORED),
        ("Elapsed|State\n5|DONE\n9|TIMEOUT\n2|FAILED", {"censored": {"State": ["RUNNING", "TIMEOUT"]}}, CENSORED),
        ("weeks\n5\n9+\n2", {}, CENSORED),
        ("lower,upper\n5,5\n9,\n2,2", {}, CENSORED),
        ("latency,status\n5,200\n9,500", {}, [(5, 5, 1), (9, 9, 1)]),
        ("latency,count\n<1,6\n1-2,9\n>2,4", {}, BINNED),
        ('bin,count\n"(0, 1]",6\n"(1, 2]",9\n"(2, inf]",4', {}, BINNED),
        ("from,to,count\n0,1,6\n1,2,9\n2,inf,4", {"column": "to"}, BINNED),
        ("a,b,c\n0,1,6\n1,2,9\n2,inf,4", {"column": ["a", "b"], "weights": "c"}, BINNED),
        ("le,count\n1,6\n2,15\n+Inf,19", {}, BINNED),
        ("bucket,count\n0,6\n1,9\n2,4", {"bins": "lower"}, BINNED),
        ("Bin,Frequency\n1,6\n2,9\nMore,4", {"bins": "upper"}, BINNED),
        ("days,count\n1-3,6\n4-6,9\n7+,4", {}, [(0.5, 3.5, 6), (3.5, 6.5, 9), (6.5, INF, 4)]),
        (BUCKETS, {}, BINNED),
        (BUCKETS + BUCKETS.replace("t_", "u_").replace("15", "7"), {"column": "t"}, BINNED),
        ("percentile,ms\n50,2\n90,8\n99,40", {}, QUANTILES),
        ("stat,latency\nmedian,2\np90,8\np99,40", {}, QUANTILES),
        ("50.000%    2.00ms\n90.000%    8.00ms\n99.000%   40.00ms", {"column": 2}, QUANTILES),
        ('t{quantile="0.5"} 2\nt{quantile="0.9"} 8\nt{quantile="0.99"} 40\nt_sum 9\nt_count 3', {}, QUANTILES),
        ("p50_ms,p90_ms,p99_ms\n2,8,40", {}, QUANTILES),
        ("Name,Count,Median,90%,99%\n/a,5,1,2,3\nAll,9,2,8,40", {"select": {"Name": "All"}}, QUANTILES),
        (",days,count\n0,1,6\n1,2,9\n2,3,4", {}, COUNTED),
        ("login_ms,total_count\n1,6\n2,9\n3,4", {}, COUNTED),
        ("Latency Distribution\n  50%   2.00ms\n  90%   8.00ms\n  99%  40.00ms", {}, QUANTILES),
        ("days,survival\n2,0.5\n8,0.1\n40,0.01", {}, QUANTILES),
        ("days,at_risk\n0,19\n1,13\n2,4", {"weights": 2, "bins": "remaining"}, BINNED),
        ("days,end\n5,2031-01-02\n9,\n2,2031-01-05", {"column": 1, "censored": {"end": ""}}, CENSORED),
        (HDR, {}, [(0, 1, 1), (1, 4, 49), (4, 9, 40), (9, 30, 10)]),
        ("; Note: short, long; all\n;\n1 0 70 -1\n2 5 -1 -1\n3 9 80 -1", {"column": 3}, [(70, 70, 1), (80, 80, 1)]),
        ("days\n4\n999\nNA", {"missing": 999, "skip_blank": True}, [(4, 4, 1)]),
    ],
    ids=itertools.count(),
)
def test_measurements_as_people_have_them(saved, content, keys, expected):
    assert_allclose(intervals(read_durations(saved(content), **keys)), expected)


@pytest.mark.parametrize(
    ("cells", "keys"),
    [
        (["1-02:03:04", "00:01:30"], {}),
        (["1 days 02:03:04", "0 days 00:01:30.000"], {}),
        (["1 day, 2:03:04", "1:30"], {}),
        (["26h3m4s", "1m30s"], {}),
        (["P1DT2H3M4S", "PT90S"], {}),
        (["93784 s", "1.5 mins"], {}),
        (["93,784,000 ms", "90000000 µs"], {}),
        (["1563:04", "01:30"], {"written_in": "minute"}),
        (["93784000", "90000"], {"written_in": "ms"}),
    ],
)
def test_spans_come_in_one_unit(saved, cells, keys):
    path = saved("JobID|took\n" + "".join(f"{job}|{cell}\n" for job, cell in enumerate(cells)))
    assert_allclose(read_durations(path, unit="minute", **keys), [93_784 / 60, 1.5])


def test_the_unit_may_stand_in_a_name_or_in_a_column_of_its_own(saved, tmp_path):
    for content in ("latency_ms\n1500\n20", "wait (ms)\n1500\n20", "value,unit\n1.5,s\n20,ms", "1.5 s\n20 ms"):
        assert_allclose(read_durations(saved(content), unit="second"), [1.5, 0.02])
    pandas.DataFrame({"took": pandas.to_timedelta([1.5, 0.02], "s")}).to_parquet(tmp_path / "spans")
    assert_allclose(read_durations(tmp_path / "spans"), [1.5, 0.02])
    with pytest.warns(HetsimWarning, match="taken to be hours already. Set written_in"):
        assert_allclose(read_durations(saved("took\n3\n4"), unit="hour"), [3, 4])


@pytest.mark.parametrize(
    ("content", "column", "message"),
    [
        ("days,count\n2,6\n1,9\n2,4", 1, 'Set weights = "count"'),
        ("Tage,Personen\n1,6\n2,9\n3,4", 1, 'Set weights = "Personen"'),
        ("1 6\n2 9\n3 4", 1, "Set weights = 2"),
        ("x,y\n2,50\n8,90\n40,99", 1, 'Set percentiles = "y"'),
        ("at,p99\n1,40\n2,35", 2, "`p99` looks like a percentile"),
        ("bucket,count\n0,6\n10,9\n20,4", 1, 'set bins = "upper"'),
        ("upper,count\n1,6\n2,9\n3,14", 1, 'or "cumulative"'),
        ("days,deaths,withdrawn\n1,5,0\n2,7,3\n3,2,9", 1, "counts of censored durations"),
        ("start,end\n100,105\n200,290", ["start", "end"], "Give their difference"),
        ("time,cens\n5,1\n9,0\n2,1", 1, '"cens" = "0" } for 33% of them, or .* "1" } for 67%'),
        ("id,time,arrest\na,5,1\nb,9,0\nc,2,1", 2, "`arrest` .* may say which"),
        ("time,x,y\n5,F,a\n9,S,b\n2,F,c", 1, 'censored = { "x" = "S" }'),
        ("days,end_date\n5,2031-01-02\n9,\n2,2031-01-05", 1, 'censored = { "end_date" = "" }'),
        ("days,at_risk\n0,190\n1,130\n2,40", 1, 'bins = "remaining"'),
        ("days,failed\n5,yes\n9,no\n2,yes", 1, "`failed` .* may say which durations have not ended"),
        ("5;1\n9;0\n2;1", 1, "column 2 .* may say which"),
        ("Elapsed|State\n" + "5|COMPLETED\n" * 500 + "9|RUNNING", 1, 'censored = { "State" = "RUNNING" }'),
        ("metric,value\nbytes,900\nlatency,2\nbytes,800\nlatency,3", 2, 'select = { "metric" = "latency" }'),
        ("le,count\n1,6\n2,15\n1,2\n2,3", 1, "looks like a count"),
        ("percentile,ms\n50,2\n90,8\n50,9\n90,11", 2, "several series"),
        ("took\n28:09\n01:30", 1, "could be minutes and seconds, or hours and minutes"),
        ("took\n5 ms\n7 kg\n6 ms\n8 ms", 1, "line 3: '7 kg' cannot be converted"),
        ("took,id\n5 kg,a\n7 kg,b", 1, "no unit of time"),
        ("id,days\n1,4\n2,\n3,5", 2, "line 3: .* If they have not ended"),
        ("days\n4\n-2\n5", 1, "line 3: '-2'"),
        ("days,count\n1,6\n2,9\nTotal,15", 1, "a total"),
        (BUCKETS + BUCKETS, None, "Keep one scrape"),
        (BUCKETS + BUCKETS.replace("t_", "u_"), None, "the metrics 't', 'u'"),
        (BUCKETS.replace("15", "5"), None, "must be numbers that rise"),
    ],
    ids=itertools.count(),
)
def test_a_file_that_may_mean_something_else_asks(saved, content, column, message):
    with pytest.raises(InputError, match=message):
        read_durations(saved(content), column)


def test_series_of_buckets_are_added_up_or_selected(saved):
    lines = [f't_bucket{{path="{path}",le="{le}"}} {n}' for path in "ab" for le, n in [(1, 6), (2, 15), ("+Inf", 19)]]
    path = saved("\n".join(lines))
    assert_allclose(intervals(read_durations(path, select={"path": "a"})), BINNED)
    assert_allclose(read_durations(path).weights, [12, 18, 8])


@pytest.mark.parametrize(
    ("content", "column", "mean"), [("days,count\n1,6\n2,9\n3,4", "days", 36 / 19), (BUCKETS, None, 1.5), (HDR, 1, 5.1)]
)
def test_a_fit_to_a_column_follows_the_others(saved, content, column, mean):
    assert PhaseType.fit(read_column(saved(content), column), max_phases=4).mean == pytest.approx(mean)


def test_a_fit_to_a_column_asks_about_the_others_unless_it_is_told(saved):
    path = saved("days,status\n" + "5,1\n9,0\n2,1\n" * 9)
    with pytest.raises(InputError, match="read_durations.*`status`"):
        PhaseType.fit(read_column(path, "days"))
    told = PhaseType.fit(read_column(path, "days"), censored=read_column(path, "status").values == 0, max_phases=1)
    assert told.mean > 16 / 3


def test_a_recorded_mean_shapes_the_tail(saved):
    """A hundredth of the durations lie past the last bucket, and only their sum says how far."""
    edges = [0.5, 1, 2, 4]
    lines = [f't_bucket{{le="{edge}"}} {round(99_000 * stats.expon.cdf(edge, scale=0.5))}' for edge in edges]
    law = PhaseType.fit(read_durations(saved("\n".join([*lines, "t_sum 149500", "t_count 100000"]))))
    assert law.mean == pytest.approx(1.495)
    assert_allclose(1 - law.survival(edges), 0.99 * stats.expon.cdf(edges, scale=0.5), atol=0.02)


def test_the_summary_says_what_was_followed(saved):
    assert read_durations(saved("drive,days,censored\na,48,0\nb,72,1\nc,-1,0"), unit="week").summary == (
        "input: 2 samples, 50% of them censored, from `days`, censoring from `censored`, in weeks; "
        "1 unknown duration skipped; `drive` not used"
    )


@pytest.mark.parametrize(
    ("keys", "law"),
    [
        ({"file": "input"}, lambda: PhaseType.fit([1, 2, 3], weights=[6, 9, 4])),
        ({"file": "input", "unit": "hour"}, lambda: PhaseType.fit([24, 48, 72], weights=[6, 9, 4])),
        ({"samples": [1, 2, 3], "weights": [6, 9, 4]}, lambda: PhaseType.fit([1, 2, 3], weights=[6, 9, 4])),
        ({"edges": [0, 1, 2, INF], "counts": [6, 9, 4]}, lambda: PhaseType.from_histogram([0, 1, 2, INF], [6, 9, 4])),
        ({"quantiles": {"p50": 1, "p99": {"5": 9}}}, lambda: PhaseType.from_quantiles({0.5: 1, 0.995: 9})),
        ({"quantiles": {"0.5": 1, "0.995": 9}}, lambda: PhaseType.from_quantiles({0.5: 1, 0.995: 9})),
    ],
)
def test_a_study_takes_the_same_measurements(here, saved, keys, law):
    saved("days,count\n1,6\n2,9\n3,4")
    model = {"kind": "epidemic", "dynamics": "SIS", "transmission_rate": 0, "outside_rate": 1, "n": 1}
    result = hetsim.run({"model": model | {"infectious_period": keys}, "methods": ["exact"]}, "out.h5")[0]["exact"]
    assert result.observable("prevalence").value == pytest.approx(law().mean / (1 + law().mean))


@pytest.mark.parametrize("content", ["days,censored", "percentile,ms\nNaN,1\n90,2\n99,3"])
def test_a_table_that_lacks_what_its_header_promises(saved, content):
    with pytest.raises(InputError, match="no data below it|the percentiles must be"):
        read_durations(saved(content), "days" if "days" in content else "ms")


def test_inputs_in_different_units_get_a_warning(saved):
    def model(unit, rate=1.0):
        up, down = (
            PhaseType.fit(read_durations(saved("ms,count\n1,6\n9,9"), unit=own), max_phases=1) for own in ("s", unit)
        )
        rules = [
            hetsim.Rule(hetsim.Move("up", "down"), rate=rate, duration=up),
            hetsim.Rule(hetsim.Move("down", "up"), duration=down),
        ]
        return hetsim.Model(["up", "down"], rules, "up", n=1)

    with pytest.warns(HetsimWarning, match="read in seconds, and another of its inputs in milliseconds"):
        model(None).system()
    with pytest.warns(HetsimWarning, match="another of its inputs in hours"):
        model("second", hetsim.Schedule(["08:00", "17:00"], [1, 2], unit="hour", period=24)).system()
