"""Schedules that start anywhere, go below zero, or follow the calendar."""

import itertools
import warnings
from datetime import date, datetime, time, timedelta

import numpy as np
import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hetsim
from hetsim import HetsimWarning, InputError, Model, Move, Rule, Schedule, exact


@given(
    st.lists(st.integers(0, 23), min_size=1, max_size=5, unique=True).map(sorted), st.integers(-50, 50), st.booleans()
)
def test_a_periodic_schedule_may_start_anywhere(hours, shift, linear):
    times, values = np.array(hours) + shift, np.array([3, -1, 4, 0, 5][: len(hours)])
    probes = np.arange(0, 60, 0.25)
    if linear:
        expected = np.interp(probes, times, values, period=24)
    else:
        expected = [values[np.argmin((probe - times) % 24)] for probe in probes]
    assert_allclose(Schedule(times, values, linear=linear, period=24).at(probes), expected, atol=1e-9)


def test_hours_may_pass_midnight_and_close_their_cycle():
    for hours in ([22, 2, 6], [22, 26, 30]):
        assert Schedule(hours, [1, 2, 3], period=24).at([0, 3, 7, 23]).tolist() == [1, 2, 3, 1]
    sawtooth = Schedule([6, 30], [0, 24], linear=True, period=24)
    assert_allclose(sawtooth.at([0, 5, 6, 20]), [18, 23, 0, 14], atol=1e-9)


def test_a_schedule_that_is_itself_a_rate_cannot_be_negative():
    falling = Schedule([0, 1], [1, -2])
    for build in (
        lambda: Model(["a", "b"], [Rule(Move("a", "b"), rate=falling)], "a", n=1),
        lambda: hetsim.Supermarket([1, 2], falling),
        lambda: hetsim.Epidemic("SIS", n=5, transmission_rate=falling, recovery_rate=1),
    ):
        with pytest.raises(InputError, match="falls to -2, and a rate cannot be negative"):
            build()


DAYS = pandas.to_datetime(["2031-05-12", "2031-05-13", "2031-05-15"])


@pytest.mark.parametrize(
    "times",
    [
        DAYS,
        DAYS.to_series(),
        DAYS.to_numpy("datetime64[ns]"),
        list(DAYS.to_numpy("datetime64[D]")),
        DAYS.to_period("D"),
        DAYS.tz_localize("Asia/Kolkata"),
        DAYS - DAYS[0],
        (DAYS - DAYS[0]).to_numpy(),
        [date(2031, 5, day) for day in (12, 13, 15)],
        *(
            list(DAYS.strftime(form))
            for form in (
                *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d.", "%Y%m%dT%H%M%SZ", "%G-W%V-%u", "%Y年%m月%d日"),
                *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y %H:%M", "%m/%d/%y %I:%M %p", "%d-%b-%y", "%B %d, %Y"),
                *("%a, %d %b %Y %H:%M:%S GMT", "[%d/%b/%Y:%H:%M:%S +0200]", "%Y-%m-%d %H:%M CEST", "%A %d %B %Y"),
            )
        ),
    ],
    ids=itertools.count(),
)
def test_dates_in_any_form(times):
    schedule = Schedule(times, [5, 6, 7], unit="hours")
    assert (schedule.times.tolist(), schedule.values.tolist()) == ([0, 24, 72], [5, 6, 7])


@pytest.mark.parametrize(
    "times",
    [
        ["08:00", "12:30", "20:00"],
        ["8 AM", "12:30 p.m.", "8pm"],
        ["8h", "12h30", "20h00"],
        ["08:00-12:30", "12:30 - 20:00", "20:00–08:00"],
        [time(8), time(12, 30), time(20)],
        [timedelta(hours=hours) for hours in (8, 12.5, 20)],
    ],
    ids=itertools.count(),
)
def test_clock_times_count_from_midnight_under_a_period_and_else_from_the_first(times):
    assert Schedule(times, [1, 2, 3], unit="hour").times.tolist() == [0, 4.5, 12]
    daily = Schedule(times, [1, 2, 3], unit="minute", period=1440)
    assert (daily.times.tolist(), daily.values.tolist()) == ([0, 480, 750, 1200], [3, 1, 2, 3])


@pytest.mark.parametrize(
    ("times", "keys", "hours"),
    [
        (["22:00", "23:30", "00:30"], {}, [0, 1.5, 2.5]),
        (["Mon 00:00", "Tuesday 06:00", "Sun 12:00"], {"period": 168}, [0, 30, 156]),
        (["2031-05-01 23:00", "2031-05-01 24:00", "2031-05-02 02:00"], {}, [0, 1, 3]),
        (["2031-05-01 12:00 UTC", "2031-05-01 15:00 UTC+2", "2031-05-01 09:00 -05:00"], {}, [0, 1, 2]),
        (["2031-03-30T01:00+01:00", "2031-03-30T03:00+02:00", "2031-03-30T04:00+02:00"], {}, [0, 1, 2]),
        (["2031-03-30 01:00", "2031-03-30 03:00", "2031-03-30 04:00"], {"timezone": "Europe/Paris"}, [0, 1, 2]),
        (["2031-03-30 01:00", "2031-03-30 03:00", "2031-03-30 04:00"], {"timezone": "UTC"}, [0, 2, 3]),
        (["2031-10-26 02:00", "2031-10-26 02:00", "2031-10-26 03:00"], {"timezone": "Europe/Paris"}, [0, 1, 2]),
        (
            ["2031-11-02 00:30 EDT", "2031-11-02 01:30 EST", "2031-11-03"],
            {"timezone": "America/New_York"},
            [0, 2, 24.5],
        ),
        (pandas.date_range("2031-03-29", periods=3, tz="Europe/Paris"), {}, [0, 24, 47]),
        (["01/02/2031", "02/02/2031", "03/02/2031"], {"date_order": "dmy"}, [0, 24, 48]),
        (["01/02/2031", "02/02/2031", "03/02/2031"], {"date_order": "mdy"}, [0, 31 * 24, 59 * 24]),
        (["2031-01", "2031-02", "2031-03"], {}, [0, 31 * 24, 59 * 24]),
    ],
    ids=itertools.count(),
)
def test_the_time_that_passed(times, keys, hours):
    assert Schedule(times, [1, 2, 3], unit="hour", **keys).times.tolist() == hours


@pytest.mark.parametrize("days", [["Sun", "Mon", "Wed"], ["Wed", "Sun", "Mon"]])
def test_a_week_begins_on_monday_whichever_day_is_listed_first(days):
    values = {"Mon": 1, "Wed": 3, "Sun": 7}
    week = Schedule(days, [values[day] for day in days], unit="day", period=7)
    assert week.at(range(7)).tolist() == [1, 1, 3, 3, 3, 3, 7]


def test_dated_schedules_that_are_out_of_step_get_a_warning():
    def model(**keys):
        early = Schedule(["2031-05-01", "2031-05-09"], [1, 2], unit="day", **keys)
        late = Schedule(["2031-05-03", "2031-05-09"], [1, 2], unit="day", **keys)
        rule = Rule(Move("up", "down"), rate="early * late", where={"early": early, "late": late})
        return Model(["up", "down"], [rule], "up", n=2)

    with pytest.warns(HetsimWarning, match="Time 0 is 2031-05-01 in one .* 2031-05-03 in another"):
        model().system()
    with warnings.catch_warnings(action="error"):
        model(start="2031-05-03").system()


SHOP = Schedule(["08:00", "17:00"], [1, 0], unit="hour", period=24)
DEMAND = ["2031-05-01 06:00", "2031-05-01 09:00", "2031-05-01 10:00"], [0, 1, 0]


def product_of(one, other):
    rule = Rule(Move("up", "down"), rate="one * other", where={"one": one, "other": other})
    return Model(["up", "down"], [rule], "up", n=1)


@pytest.mark.parametrize(
    ("other", "moment"),
    [
        (Schedule(*DEMAND, unit="hour"), "2031-05-01 06:00"),
        (Schedule(*DEMAND, unit="hour", start="2031-05-01 07:00"), "2031-05-01 07:00"),
        (Schedule(["06:00", "09:00"], [0, 1], unit="hour"), "06:00"),
    ],
)
def test_a_daily_schedule_is_out_of_step_with_one_that_starts_in_the_morning(other, moment):
    with pytest.warns(HetsimWarning, match=f"Time 0 is 00:00 in one .* and {moment} in another"):
        product_of(SHOP, other).system()


def test_a_weekly_schedule_is_out_of_step_with_dates_from_a_thursday():
    week = Schedule(["Mon", "Sat"], [1, 0], unit="day", period=7)
    with pytest.warns(HetsimWarning, match="Monday 00:00 in one .* 2031-05-01 in another"):
        product_of(week, Schedule(["2031-05-01", "2031-05-09"], [1, 2], unit="day")).system()
    with warnings.catch_warnings(action="error"):
        product_of(week, Schedule(["2031-05-05", "2031-05-09"], [1, 2], unit="day")).system()


def test_the_remedy_brings_schedules_into_step():
    shop = Schedule(["08:00", "17:00"], [1, 0], unit="hour", period=24, start="06:00")
    with warnings.catch_warnings(action="error"):
        result = exact.solve(product_of(shop, Schedule(*DEMAND, unit="hour")), times=[12])
        product_of(SHOP, Schedule([0, 3], [1, 2])).system()
        product_of(SHOP, Schedule(pandas.to_timedelta([1, 2], "h"), [1, 2], unit="hour")).system()
    assert result.observable("state_shares").value[0, 1] == pytest.approx(1 - np.exp(-1), rel=1e-6)


def test_schedules_in_different_units_are_refused():
    with pytest.raises(InputError, match="in hours and another in minutes"):
        product_of(SHOP, Schedule(*DEMAND, unit="minute").scaled(2)).system()


@pytest.mark.parametrize("day", ["13.05.2031 ", "2031-05-13 ", "2031-05-13T", "13 May 2031, "])
def test_a_dot_may_part_hours_from_minutes(day):
    times = Schedule([day + time for time in ("08.00", "08.30", "09.00.36")], [1, 2, 3], unit="hour").times
    assert_allclose(times, [0, 0.5, 1.01])


def test_start_chooses_time_zero_and_rows_may_come_in_any_order():
    days, values = ["2031-05-05", "2031-05-01", "2031-05-03"], [50, 10, 30]
    for start in ("2031-05-02", date(2031, 5, 2), datetime(2031, 5, 2), pandas.Timestamp("2031-05-02")):
        assert Schedule(days, values, unit="day", start=start).at([0, 1, 3]).tolist() == [10, 30, 50]
    assert_allclose(Schedule(days, values, unit="day", start="2031-05-02", linear=True).at([0, 2]), [20, 40])
    assert Schedule([1, 2, 4], values, start=1).times.tolist() == [0, 1, 3]
    local = pandas.date_range("2031-03-29", periods=4, tz="Europe/Paris")
    assert Schedule(local, [1, 2, 3, 4], unit="hour", start="2031-03-31").times.tolist() == [0, 24]


@pytest.mark.parametrize(
    ("times", "keys", "message"),
    [
        (["2031-05-01", "2031-05-02"], {"unit": None}, 'Set unit = "second"'),
        (["2031-05-01", "2031-05-02"], {"unit": "month"}, "Unknown unit 'month'"),
        (["2031-05-01", "2031-05-02"], {"start": "2031-04-01"}, "outside the times"),
        (["2031-05-01", "2031-05-02"], {"start": "2031-05-01T00:00Z"}, "Set timezone"),
        (["2031-05-01", "2031-05-02"], {"timezone": "Europe/Pariss"}, "Did you mean 'Europe/Paris'"),
        (["01/02/2031", "02/02/2031"], {}, "could be 2031-02-01 or 2031-01-02. Set date_order"),
        (["13/05/24", "14/05/24"], {}, 'date_order = "ymd"'),
        (["13/02/2031", "02/14/2031"], {}, r"times\[1\]: '02/14/2031' is not a date"),
        (["2031-05-01 08.0", "2031-05-01 08.5"], {}, "not a date"),
        (["2031-05-01 08:30", "2031-05-01 08:30.5"], {}, "not a date"),
        (["May 1", "May 2"], {}, "not a date with its year"),
        (["2031-02-28", "2031-02-30"], {}, r"times\[1\]"),
        (pandas.to_datetime(["2031-05-01", None]), {}, r"times\[1\]"),
        (["2031-05-01", "2031-05-01"], {}, r"is also at times\[0\]"),
        (["2031-10-26 02:00", "2031-10-26 02:00"], {}, "If summer time ends here, set timezone"),
        (["2031-03-30 00:00", "2031-03-30 01:00", "2031-03-30 03:00"], {}, "summer time begins"),
        (["2031-03-30 01:30", "2031-03-30 02:30"], {"timezone": "Europe/Paris"}, "skipped 2031-03-30 02:30"),
        (["2031-11-02 00:30 EDT", "2031-11-02 01:30 EST"], {}, "Set timezone"),
        (["11:00", "12:00", "1:00"], {}, "1:00 does not come after 12:00"),
        ([0, 1], {}, "plain numbers"),
    ],
    ids=itertools.count(),
)
def test_times_that_are_unclear_are_asked_about(times, keys, message):
    with pytest.raises(InputError, match=message):
        Schedule(times, np.ones(len(times)), **{"unit": "day"} | keys)
