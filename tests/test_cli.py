import json
import math
import subprocess
import sys

import pytest

import hetsim
from tests.helpers import cli


def test_from_an_example_to_a_report(here):
    assert "two-choice" in cli("example").stdout
    (here / "first.toml").write_text(cli("example", "cache").stdout)
    assert "Dry run" in cli("run", "first.toml", "--dry-run").stdout
    assert not (here / "first.h5").exists()
    ran = cli("run", "first.toml", "--seed", 7, "--workers", 2)
    assert ran.returncode == 0
    for expected in ("miss_ratio", "±", "0.00307", "7.74e-05", "The answer is exact"):
        assert expected in ran.stdout
    in_full = cli("show", "first.h5", "--full").stdout
    assert all(expected in in_full for expected in ("list_popularity", "summed over the cached lists", "seed 7"))
    assert cli("show", "first.h5").stdout == ran.stdout
    assert json.loads(cli("show", "first.h5", "--json", "--brief").stdout)["study"]["simulation"]["seed"] == 7
    assert cli("show", "first.h5", "--csv").stdout.startswith("point,method,quantity")
    assert [
        cli("validate", "first.h5", *more).returncode for more in ([], ["--tolerance", "1e-4"], ["--tolerance", "x"])
    ] == [0, 1, 2]
    assert cli("report", "first.h5").returncode == 0
    assert "RANDOM cache of 50 objects" in (here / "first.html").read_text()
    assert cli("report", "first.h5", "-o", "first.h5").returncode == 2
    assert cli("run", "first.toml").returncode == 2

    assert cli("run", "first.toml", "--overwrite").stderr == "Results are in first.h5.\n"  # nothing was compiled


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "absent.toml"], "absent.toml does not exist"),
        (["run", "bad.toml"], "bad.toml is not valid TOML"),
        (["show", "bad.toml"], "not an HDF5 file"),
        (["example", "cach"], "Did you mean 'cache'"),
    ],
)
def test_bad_input_ends_with_status_2_and_no_traceback(here, arguments, message):
    (here / "bad.toml").write_text("[model")
    done = cli(*arguments)
    assert (done.returncode, done.stdout, len(done.stderr.splitlines())) == (2, "", 1)
    assert message in done.stderr


def test_a_failed_method_ends_with_status_1(here):
    (here / "flood.toml").write_text(
        "methods = ['simulation']\ntimes = [1e4]\n[model]\nkind = 'supermarket'\nservice_rates = [1]\narrival_rate = 9"
    )
    done = cli("run", "flood.toml")
    assert done.returncode == 1
    assert "Failed (simulation): A queue grew past the limit" in done.stderr


def test_a_percentile_over_time_is_shown_by_name(here):
    """No job comes before time 1 or after time 40, by when the M/M/1 queue's response time is exponential."""
    model = {"kind": "supermarket", "service_rates": [4], "choices": 1}
    model["arrival_rate"] = {"times": [0, 1, 40], "values": [0, 2, 0]}
    hetsim.run({"model": model, "methods": ["mean_field"], "times": [0, 1, 39, 41]}, "day.h5")
    named = ("day.h5", "--observable", "response_time_p99.9")
    rows = [line.split(",") for line in cli("show", *named, "--csv").stdout.splitlines()]
    curve = [float(row[6]) for row in rows if row[2] == "response_time_p99.9"]
    assert curve == pytest.approx([math.nan, math.log(1000) / 4, math.log(1000) / 2, math.nan], rel=1e-3, nan_ok=True)
    summary = cli("show", *named).stdout
    assert "response_time_p99.9 goes from 1.7" in summary
    assert "nan" not in summary


def test_help_imports_neither_numba_nor_numpy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "hetsim", "--help"], capture_output=True, text=True, check=True
    )
    assert "validate" in done.stdout
    assert "typer" in done.stderr
    assert "numba" not in done.stderr
    assert "numpy" not in done.stderr
