"""Large files beside pandas and NumPy, files past the limits, and fits to censored and grouped measurements.

Peak memory comes from a process of its own.
"""

import bz2
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import hetsim
from scripts.lib.benchmarks.harness import in_new_process, in_turns, scratch, show, timed

Reader = Callable[[Path], Any]


def _edges(path: Path) -> Any:
    return hetsim.read_edges(path).matrix(None)  # type: ignore[union-attr]


def _edges_by_pandas(path: Path) -> Any:
    import pandas
    from scipy import sparse

    table = pandas.read_csv(path)
    size = int(table.max().max()) + 1
    matrix = sparse.csr_array((np.ones(len(table)), (table["source"], table["target"])), (size, size))
    return matrix + matrix.T


def _trace(path: Path) -> Any:
    return hetsim.read_trace(path, format="<i4")


def _trace_by_numpy(path: Path) -> Any:
    return np.unique(np.fromfile(path, "<i4"), return_counts=True)


def _write_edges(path: Path, count: int) -> None:
    import pandas

    ends = np.random.default_rng(1).integers(0, count // 10 + 2, (count, 2))
    ends[0] = 0, 1
    pandas.DataFrame(ends, columns=["source", "target"]).to_csv(path, index=False)


def _write_trace(path: Path, count: int) -> None:
    random = np.random.default_rng(1)
    ids, shares = random.integers(0, 2**31, 100_000, np.int32), hetsim.zipf(100_000, 0.8)
    block = ids[random.choice(len(ids), min(count, 10**7), p=shares)]
    np.tile(block, count // len(block)).tofile(path)


def _reading(read: Reader, path: Path, small: Path) -> Iterator[float]:
    read(small)
    yield 0
    yield timed(lambda: read(path))


def _refusal(read: Reader, path: Path) -> Iterator[float]:
    def refused() -> None:
        try:
            read(path)
        except hetsim.InputError:
            return
        raise AssertionError(f"{read.__name__} did not refuse the file")

    yield 0
    yield timed(refused)


def _growth(name: str, count: int, write: Callable[[Path, int], None], ours: Reader, peer: str, theirs: Reader) -> Path:
    """Show how time and memory grow from a tenth of `count` entries to all of them. Returns the large file."""
    path, small = scratch() / "input", scratch() / "small"
    write(small, 1_000)
    runs = []
    for size in (count // 10, count):
        write(path, size)
        runs.append(in_new_process(_reading, ours, path, small))
    (tenth, _, tenth_memory), (seconds, _, memory) = runs
    their_seconds, _, their_memory = in_new_process(_reading, theirs, path, small)
    detail = f"{seconds:.2f} s; {peer} {their_seconds:.2f} s"
    show(f"{count:,} {name}: time over a tenth as many", seconds / tenth, detail, at_most=15)
    detail = f"{memory / 1e6:.0f} MB; {peer} {their_memory / 1e6:.0f} MB"
    show("    memory over a tenth as many", memory / tenth_memory, detail, at_most=15)
    return path


def _refusals() -> None:
    """Small files that unpack to 10 GB. bzip2 is the slowest of the compressions to unpack."""
    path = scratch() / "packed"
    for name, piece, read in (
        ("one endless line", b"1,", hetsim.read_column),
        ("endless short lines", b"1,2\n", hetsim.read_trace),
    ):
        path.write_bytes(bz2.compress(piece * (1_000_000 // len(piece))) * 10_000)
        seconds, memory, _ = in_new_process(_refusal, read, path)
        show(f"Refusing {name}: seconds", seconds, at_most=10)
        show("    peak memory, GB", memory / 1e9, at_most=1)


def _censored(law: Any, count: int, seed: int, at_random: bool) -> dict[str, Any]:
    """A third of the lifetimes are censored: by exponential times, or all at one time."""
    random = np.random.default_rng(seed)
    lives, waits = law.rvs(count, random_state=random), random.exponential(size=count)
    limits = waits * np.quantile(lives / waits, 2 / 3) if at_random else law.ppf(2 / 3)
    return {"samples": np.minimum(lives, limits), "censored": lives > limits}


def _show_errors(name: str, ratios: Any, at_most: float | None) -> None:
    errors = 100 * (np.ravel(ratios) - 1)
    show(f"{name}: worst error, %", abs(errors).max(), f"mean {errors.mean():+.1f}% of {len(errors)}", at_most=at_most)


def measurements() -> None:
    """How near the fits come to the laws that the measurements were drawn from, and how long a large one takes."""
    fit, seeds = hetsim.PhaseType.fit, range(10)
    gammas, lognormal = [stats.gamma(shape) for shape in (1, 1.5, 2.5, 4)], stats.lognorm(1)
    for name, laws, target in (
        ("gamma", gammas, 8),
        ("gamma 0.7", [stats.gamma(0.7)], None),
        ("lognormal", [lognormal], None),
    ):
        for at_random, how in ((True, "at random"), (False, "at one time")):
            means = [fit(**_censored(law, 3_000, seed, at_random)).mean / law.mean() for law in laws for seed in seeds]
            _show_errors(f"Mean of 3,000 {name}, censored {how}", means, target)

    laws = [*gammas, stats.gamma(0.7), lognormal, stats.weibull_min(2)]
    means, shares, quantiles = [], np.array([0.5, 0.9, 0.99]), []
    for law in laws:
        edges = law.mean() * np.array([0, 0.25, 0.5, 1, 2, 4, 8, np.inf])
        histograms = (np.histogram(law.rvs(5_000, random_state=seed), edges)[0] for seed in seeds)
        means += [hetsim.PhaseType.from_histogram(edges, counts).mean / law.mean() for counts in histograms]
    _show_errors("Mean of 5,000 in seven bins", means, 6)
    for times in [law.ppf(shares) for law in laws] + [np.array([0.02, 0.08, 0.4])]:
        quantiles.append(hetsim.PhaseType.from_quantiles(dict(zip(shares, times))).quantile(shares) / times)
    _show_errors("Three quantiles", quantiles, 6)

    law = stats.lognorm(1.5)
    plain, censored = law.rvs(10**6, random_state=1), _censored(law, 10**6, 1, at_random=True)
    ours, theirs = in_turns(lambda: timed(lambda: fit(**censored)), lambda: timed(lambda: fit(plain)), rounds=3)
    show("A million censored samples: time over plain ones", ours / theirs, f"{ours:.2f} s; {theirs:.2f} s", at_most=5)


def files() -> None:
    edges = _growth("edges", 10**7, _write_edges, _edges, "pandas", _edges_by_pandas)
    ours, theirs = in_turns(
        lambda: timed(lambda: _edges(edges)), lambda: timed(lambda: _edges_by_pandas(edges)), rounds=3
    )
    show("    time over that of pandas", ours / theirs, f"{ours:.2f} s; pandas {theirs:.2f} s", at_most=1.5)
    _growth("binary requests", 10**8, _write_trace, _trace, "NumPy", _trace_by_numpy)
    _refusals()
