"""A long call says so on standard error, once, whether or not that is a terminal."""

import time

import pytest

from hetsim.support import progress
from hetsim.support.progress import expect, in_words, watched


def test_a_long_forecast_is_announced_once_with_the_cap_and_the_alternative(capsys):
    with watched("The simulation", cap="Cap it.", instead=lambda: "Try another."):
        expect(9)
        assert capsys.readouterr().err == ""
        expect(600)
        expect(700)
    assert capsys.readouterr().err == "hetsim: The simulation will take about 10 minutes. Cap it. Try another.\n"


def test_a_call_that_outlasts_its_forecast_says_so(capsys, monkeypatch):
    monkeypatch.setattr(progress, "LONG_SECONDS", 0.2)
    said = ""
    with watched("The search", cap="Cap it.") as report:
        report(0.001)
        for _ in range(500):
            time.sleep(0.02)
            if (said := said + capsys.readouterr().err).endswith("\n"):
                break
    assert said.startswith("hetsim: The search has run for") and "minutes more. Cap it." in said


def test_only_the_outermost_call_speaks_and_false_silences_it(capsys):
    with watched("Outer"), watched("Inner"):
        expect(600)
    with watched("Quiet", False):
        expect(600)
    expect(600)
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize(("seconds", "words"), [(12.3, "12 seconds"), (119, "120 seconds"), (9e4, "25 hours")])
def test_times_are_rounded_to_two_digits(seconds, words):
    assert in_words(seconds) == words
