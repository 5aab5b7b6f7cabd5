"""Timing, memory and the textbook C++ simulator."""

import atexit
import multiprocessing
import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

import hetsim

ALL_CORES = sorted(os.sched_getaffinity(0))
missed: list[str] = []


def show(
    name: str, value: float, detail: str = "", at_least: float | None = None, at_most: float | None = None
) -> None:
    """Print a figure, against its target if it has one."""
    target = ""
    if at_least is not None or at_most is not None:
        met = (at_least is None or value >= at_least) and (at_most is None or value <= at_most)
        target = f"{'met' if met else 'MISSED'}: {f'>= {at_least:g}' if at_least else f'<= {at_most:g}'}"
        if not met:
            missed.append(name)
    figure = f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"
    print(f"{name:62} {figure:>10}  {target:17} {detail}", flush=True)


@contextmanager
def on_cores(count: int) -> Iterator[None]:
    """Confine this thread, and the threads and processes that it starts."""
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, ALL_CORES[-count:])
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)


def timed(work: Callable[[], Any]) -> float:
    began = perf_counter()
    work()
    return perf_counter() - began


def in_turns(*contenders: Callable[[], Any], rounds: int = 5) -> list[Any]:
    """Each contender's median figures. They take turns, so that a slow spell of the machine hits them all."""
    figures = [[contender() for contender in contenders] for _ in range(rounds)]
    return np.median(figures, axis=0).tolist()


def in_new_process(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float, float]:
    """A function's value, the process's peak memory in bytes, and how far the function raised that peak.

    The function is a generator: what it does before its first yield, such as compiling, is not counted.
    """
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, function, *arguments).result()


def _measured(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float, float]:
    def status(key: str) -> float:
        return 1024.0 * int(Path("/proc/self/status").read_text().split(f"{key}:")[1].split()[0])

    steps = function(*arguments)
    next(steps)
    Path("/proc/self/clear_refs").write_text("5")  # restart the peak from here
    before = status("VmRSS")
    value = next(steps)
    return value, status("VmHWM"), status("VmHWM") - before


@cache
def scratch() -> Path:
    folder = Path(tempfile.mkdtemp(prefix="hetsim-benchmark-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


@cache
def _compiled(name: str) -> Path:
    program, source = scratch() / name, Path(__file__).with_name(f"{name}.cpp")
    subprocess.run(["g++", "-O3", "-march=native", "-std=c++17", "-o", program, source], check=True)
    return program


class ByHand(NamedTuple):
    seconds: float
    jumps: float
    estimate: float
    variance: float


def by_hand(*arguments: Any) -> ByHand:
    """One run of the C++ for a single model; see by_hand.cpp."""
    done = subprocess.run([_compiled("by_hand"), *map(str, arguments)], check=True, capture_output=True)
    return ByHand(*map(float, done.stdout.split()))


def textbook(
    kind: str, n: int, warmup: float, ticks: float, replicas: int, seed: int = 1, rates: Any = None
) -> tuple[float, Any]:
    """The seconds of its measured ticks alone, and its probabilities (replica, object, state)."""
    output, extra = scratch() / "probabilities", []
    if rates is not None:
        extra = [scratch() / "rates"]
        np.asarray(rates, float).tofile(extra[0])
    numbers = [str(int(number)) for number in (n, warmup, ticks, replicas, seed)]
    done = subprocess.run([_compiled("textbook"), kind, *numbers, output, *extra], check=True, capture_output=True)
    return float(done.stdout), np.fromfile(output).reshape(replicas, n, -1)


def standard_model(kind: str, n: int) -> tuple[hetsim.Model, float]:
    """The model that the C++ simulates, and its ticks in a unit of time."""
    if kind != "queues":
        policy = "random" if kind == "cache" else kind
        return hetsim.Cache(hetsim.zipf(n, 0.5), policy=policy, list_fractions=[0.3, 0.3]), 1.0
    return hetsim.Supermarket(np.linspace(1, 1.4, n), arrival_rate=1.0), 2.2 * n
