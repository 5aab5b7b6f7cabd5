"""`hetsim show` of a large sweep, in units of the SciPy script on sir."""

import io
import subprocess
import sys
from contextlib import redirect_stdout
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

import hetsim
from hetsim.campaign.store import layout, writing
from hetsim.campaign.store.result_file import ResultFile
from hetsim.report.pages import terminal
from scripts.lib.benchmarks.approximations import script_seconds
from scripts.lib.benchmarks.campaigns import CACHE
from scripts.lib.benchmarks.harness import in_turns, scratch, show, timed


def _repeated(source: ResultFile, points: int) -> Path:
    """A file in which the source's points recur, without their groups' contents, which `show` never opens."""
    path, manifest = scratch() / f"show-{points}.h5", source.manifest
    results = list(source.campaign().in_brief())
    listed = [replace(manifest.points[0], values={"model.rates.zipf": value}) for value in np.linspace(0.2, 1, points)]
    with writing.created(path, path.with_suffix(".draft")) as file:
        groups, briefs = file.child("points"), layout.BriefWriter(file)
        for index in range(points):
            groups.child(str(index))
            briefs.add(results[index % len(results)])
        briefs.flush()
        file.annotate(**replace(manifest, points=listed).tree(), failed={})
    return path


def _in_this_process(path: Path) -> None:
    with redirect_stdout(io.StringIO()):
        terminal.print_campaign(hetsim.load(path))


def _as_a_command(path: Path) -> None:
    subprocess.run([sys.executable, "-m", "hetsim", "show", path], check=True, capture_output=True)


def summaries() -> None:
    """A cache by three methods. The points repeat 20 real ones, since solving 10,000 takes minutes."""
    sweep = {"model.rates.zipf": np.linspace(0.2, 1, 20)}
    hetsim.run({"model": CACHE, "methods": ["exact", "mean_field", "refined"], "sweep": sweep}, scratch() / "show.h5")
    few, many = (_repeated(ResultFile(scratch() / "show.h5"), points) for points in (1_000, 10_000))
    unit = script_seconds()
    for name, call in (("after the imports", _in_this_process), ("the whole command", _as_a_command)):
        (seconds,) = in_turns(partial(timed, partial(call, few)), rounds=3)
        show(f"show of 1,000 points, {name}: scripts", seconds / unit, f"{seconds:.2f} s", at_most=100)
        longer = timed(partial(call, many))
        show(f"show of 10,000 points, {name}: scripts", longer / unit, f"{longer:.2f} s", at_most=1_000)
