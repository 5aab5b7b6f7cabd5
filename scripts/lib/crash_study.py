"""Kill a campaign at random moments, fail its writes, and check that it resumes to the same bits."""

import argparse
import random
import resource
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np

import hetsim

STUDY = """
[model]
kind = "supermarket"
service_rates = {{ spaced = [0.8, 1.6], n = 12 }}
arrival_rate = 0.9
[simulation]
duration = {duration}
replicas = 3
trajectories = 2
[sweep]
"model.arrival_rate" = [0.8, 0.9]
"simulation.seed" = [1, 2]
"""
# Short slices and constant checkpoints make a kill likely to land inside a write or a replica.
PROGRAM = """
import hetsim.campaign.store.journal as journal, hetsim.sim.replicas.dispatch as dispatch, hetsim.cli, sys
journal.CHECKPOINT_SECONDS, journal.BUFFER_BYTES, dispatch.SLICE_SECONDS = 0, 1000, 0.01
hetsim.sim.simulate(hetsim.Supermarket([1, 2], 1), duration=100, replicas=2, workers=1)
print("ready", flush=True)
hetsim.cli.main()
"""


def start(folder: Path, output: str, largest_file: int | None = None) -> subprocess.Popen[str]:
    """A run of the study, once its kernels are loaded. The system fails any write past `largest_file` bytes."""
    command = [sys.executable, "-W", "ignore", "-c", PROGRAM, "run", "study.toml", "-o", output, "--workers", "2"]
    process = subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    assert process.stdout is not None and process.stdout.readline() == "ready\n"
    if largest_file is not None:
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (largest_file, largest_file))
    return process


def finish(folder: Path, output: str) -> float:
    """Run to the end, and return the seconds that it took."""
    process, began = start(folder, output), time.monotonic()
    errors = process.communicate()[1]
    assert process.returncode == 0, errors
    return time.monotonic() - began


def contents(path: Path) -> dict[str, list]:
    """Every array of a result file, but for those that hold timings: the saved states, and the briefs' bytes."""
    found = {}

    def note(name: str, item: object) -> None:
        if isinstance(item, h5py.Dataset) and "/resume/" not in name and not name.startswith("briefs/"):
            values = item[()]
            found[name] = [values.tolist() if values.dtype == object else np.asarray(values).tobytes()]

    with h5py.File(path) as file:
        file.visititems(note)
    for number, point in enumerate(hetsim.load(path).in_brief()):
        for method, result in point.items():
            parts = (part for estimate in result.estimates.values() for part in estimate.parts().values())
            found[f"briefs/{number}/{method}"] = [np.asarray(part).tobytes() for part in parts]
    return found


def check(folder: Path, kills: int, failures: int, duration: float, seed: int = 1) -> int:
    """Interrupt campaigns until all the kills and failed writes have struck. Returns the campaigns compared."""
    (folder / "study.toml").write_text(STUDY.format(duration=duration))
    finish(folder, "warm.h5")
    seconds, expected = finish(folder, "whole.h5"), contents(folder / "whole.h5")
    chance, size = random.Random(seed), (folder / "whole.h5").stat().st_size
    troubles, compared = ["kill"] * kills + ["write"] * failures, 0
    chance.shuffle(troubles)
    while troubles:
        output = f"broken-{compared}.h5"
        while troubles and not (folder / output).exists():
            if troubles[-1] == "kill":
                process = start(folder, output)
                time.sleep(chance.uniform(0, seconds * 0.7))
                process.kill()
                process.communicate()
                if process.returncode == -signal.SIGKILL:
                    troubles.pop()
            else:
                process = start(folder, output, int(3_000 * (size / 3_000) ** chance.uniform(0, 0.95)))
                errors = process.communicate()[1]
                assert process.returncode == 1 and "Finished work is kept" in errors and "Traceback" not in errors, (
                    errors
                )
                troubles.pop()
        finish(folder, output)
        assert contents(folder / output) == expected, f"{output} differs from the uninterrupted run"
        assert not (folder / f"{output}.parts").exists()
        compared += 1
    return compared


def main() -> None:
    parser = argparse.ArgumentParser("scripts/crash_test", description=__doc__)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--failures", type=int, default=50)
    arguments = parser.parse_args()
    compared = 0
    for kills, failures in (
        [(arguments.kills, 0)] + [(0, 5)] * (arguments.failures // 5) + [(0, arguments.failures % 5)]
    ):
        with tempfile.TemporaryDirectory() as folder:
            compared += check(Path(folder), kills, failures, duration=2e5, seed=compared) if kills + failures else 0
    print(f"{arguments.kills} kills, {arguments.failures} failed writes: all {compared} campaigns came out the same.")


if __name__ == "__main__":
    main()
