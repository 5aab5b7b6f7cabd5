"""Large files, beside pandas and NumPy. Each is read in a process of its own, for its peak memory."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import hetsim
from scripts.lib.benchmarks.harness import in_new_process, scratch, show, timed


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


def _reading(read: Callable[[Path], Any], path: Path, small: Path) -> Iterator[float]:
    read(small)
    yield 0
    yield timed(lambda: read(path))


def files() -> None:
    path, small = scratch() / "input", scratch() / "small"
    for name, count, write, ours, peer, theirs in (
        ("edges", 10**7, _write_edges, _edges, "pandas", _edges_by_pandas),
        ("binary requests", 10**8, _write_trace, _trace, "NumPy", _trace_by_numpy),
    ):
        write(small, 1_000)
        runs = []
        for size in (count // 10, count):
            write(path, size)
            runs.append(in_new_process(_reading, ours, path, small))
        (tenth, _, tenth_memory), (seconds, _, memory) = runs
        their_seconds, _, their_memory = in_new_process(_reading, theirs, path, small)
        show(
            f"{count:,} {name}: time over a tenth as many",
            seconds / tenth,
            f"{seconds:.2f} s; {peer} {their_seconds:.2f} s",
            at_most=15,
        )
        detail = f"{memory / 1e6:.0f} MB; {peer} {their_memory / 1e6:.0f} MB"
        show("    memory over a tenth as many", memory / tenth_memory, detail, at_most=15)
