"""The whole default call on the gallery's models, beside the last release, and the dry run's forecast for them."""

import compileall
import json
import math
import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import NamedTuple

from hetsim.campaign.running.methods import DEFAULT_METHODS
from hetsim.support import examples
from scripts.lib.benchmarks.harness import on_cores, scratch, show, timed

ROOT = Path(__file__).parents[3]
RELEASE = "9677483"
CAP_SECONDS = 7.0
"""The longest that a user should wait for a default call: about 600 times a plain SciPy script on `sir`."""
TIMING_NOISE = 0.1
"""Two timings of the same code differ by up to this share, so a smaller loss does not count as slower."""
FORECAST_FACTOR = 3
NOTICEABLE_SECONDS = 0.5
"""A forecast warns of a wait. Shorter times than this are all the same to whoever waits, so they count as this."""
DATA = Path(os.environ.get("HETSIM_TEST_DATA", ROOT)).absolute()
"""The folder in which the examples look for their input files."""


def gallery_files() -> dict[str, Path]:
    """The paper's two models and the gallery's, or those that HETSIM_GALLERY lists. One needs the test data."""
    files = {name: examples.find(name) for name in ("cache", "two-choice")} | examples.listed(examples.GALLERY)
    files = {name: path for name, path in files.items() if "passage" not in path.read_text("utf-8")}  # see rare.py
    if not (DATA / "us-contacts-18.csv").exists():
        del files["us-contacts"]
    chosen = os.environ.get("HETSIM_GALLERY", "").split()
    return {name: files[name] for name in chosen or files}


class Timing(NamedTuple):
    """A call's time, or else the `problem`: that it was refused, failed or stalled."""

    seconds: float | None = None
    problem: str | None = None

    def __str__(self) -> str:
        return self.problem or f"{self.seconds:.3g} s"


class Timer:
    """A process that times default calls with the hetsim that is in `folder`. It is started anew after a stall."""

    def __init__(self, folder: Path) -> None:
        self.environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(folder), os.environ.get("PYTHONPATH", "")])}
        self.process = self._started()

    def ask(self, request: str, file: Path, method: str) -> Timing:
        assert self.process.stdin is not None and self.process.stdout is not None
        print(json.dumps([request, str(file), method]), file=self.process.stdin, flush=True)
        if answer := self.process.stdout.readline():
            return Timing(**json.loads(answer))
        self.close()
        self.process = self._started()
        return Timing(problem=f"no answer in {CAP_SECONDS:g} s")

    def close(self) -> None:
        self.process.communicate()

    def _started(self) -> subprocess.Popen[str]:
        command = [sys.executable, "-P", str(Path(__file__).with_name("default_call.py")), str(CAP_SECONDS)]
        pipe = subprocess.PIPE
        return subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, cwd=DATA, env=self.environment)


def unpacked_release() -> Path:
    """The last release, from the project's history. The folder is kept, and with it the compiled kernels."""
    folder = ROOT / "build" / RELEASE
    if not folder.exists():
        archive = scratch() / "release.tar"
        subprocess.run(["git", "archive", "--output", archive, RELEASE, "hetsim"], cwd=ROOT, check=True)
        shutil.unpack_archive(archive, folder)
    return folder


def first_run() -> None:
    """The README's first study from the command line, on two cores, with nothing compiled, beside the last release."""
    seconds = []
    for folder in (ROOT, unpacked_release()):
        compileall.compile_dir(folder / "hetsim", quiet=1)  # as `pip install` does
        here = Path(tempfile.mkdtemp(dir=scratch()))
        shutil.copy(examples.find("day"), here)
        fresh = {"PYTHONPATH": str(folder), "NUMBA_CACHE_DIR": str(here / "kernels")}
        command = [sys.executable, "-m", "hetsim", "run", "day.toml"]
        with on_cores(2):
            run = partial(subprocess.run, command, cwd=here, env=os.environ | fresh, check=True, capture_output=True)
            seconds.append(timed(run))
    show(
        "The first run, over the last release's",
        seconds[0] / seconds[1],
        f"{seconds[0]:.1f} s and {seconds[1]:.1f} s",
        at_most=0.6,
    )


def default_calls() -> None:
    """Every method on every model, model building included. The two releases take turns."""
    slowest = 0.0
    with closing(Timer(ROOT)) as today, closing(Timer(unpacked_release())) as release:
        for name, file in gallery_files().items():
            for method in DEFAULT_METHODS:
                now, before = today.ask("time", file, method), release.ask("time", file, method)
                label, detail = f"{name}, {method}", f"{now}; at {RELEASE}, {before}"
                if now.seconds is not None and before.seconds is not None:
                    show(f"{label}: over {RELEASE}", before.seconds / now.seconds, detail, at_least=1 - TIMING_NOISE)
                elif now.seconds is not None:
                    show(f"{label}: seconds", now.seconds, detail, at_most=CAP_SECONDS)
                elif now.problem != "refused" or before.seconds is not None:
                    show(f"{label}: answers", 0, detail, at_least=1)
                slowest = max(slowest, now.seconds or 0)
    show("the slowest default call that answered: seconds", slowest, at_most=CAP_SECONDS)


def forecasts() -> None:
    """The dry run's forecast for each of the default calls that answers, against the time that the call takes."""
    with closing(Timer(ROOT)) as today:
        for name, file in gallery_files().items():
            for method in DEFAULT_METHODS:
                taken = today.ask("time", file, method)
                if taken.seconds is None:
                    continue
                forecast = today.ask("forecast", file, method)
                ratio = max(forecast.seconds or math.inf, NOTICEABLE_SECONDS) / max(taken.seconds, NOTICEABLE_SECONDS)
                label, detail = f"{name}, {method}: times too long or short", f"forecast {forecast}, took {taken}"
                show(label, max(ratio, 1 / ratio), detail, at_most=FORECAST_FACTOR)
