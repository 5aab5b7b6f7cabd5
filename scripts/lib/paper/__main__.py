import argparse
import tempfile
import warnings
from pathlib import Path

import hetsim
from scripts.lib.paper import beyond, caches, queues, timings
from scripts.lib.paper.output import Output

parser = argparse.ArgumentParser("scripts/reproduce_paper", description="Writes tables.md and the figures.")
parser.add_argument("--quick", action="store_true", help="shorter runs and smaller sizes")
parser.add_argument("--output", type=Path, default=Path("paper-results"), help="the folder to write to")
arguments = parser.parse_args()
warnings.simplefilter("ignore", hetsim.HetsimWarning)
small = hetsim.RandomCache([3, 2, 1], [1, 1])  # so that no time in a table includes loading the kernels
hetsim.sim.simulate(small, duration=1e5)
for solver in ("recurrence", "contour"):
    hetsim.exact.solve(small, solver=solver)
with tempfile.TemporaryDirectory() as studies:
    output = Output(arguments.output, Path(studies), arguments.quick)
    for part in (
        caches.four_objects,
        caches.popularities,
        caches.eight_objects,
        caches.error_table,
        caches.variance_claim,
        queues.two_choice,
        timings.first_table,
        timings.second_table,
        beyond.error_against_n,
        beyond.error_over_time,
        beyond.error_against_time,
    ):
        part(output)
    output.finish()
