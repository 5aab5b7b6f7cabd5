import argparse
import math
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import hetsim
from hetsim.support.machine import default_workers
from scripts.lib.coverage import easy, hard
from scripts.lib.coverage.measuring import Case, Shares, measure

SECTIONS = {"easy": easy.CASES, "policies": easy.POLICIES, "over-time": easy.OVER_TIME, "hard": hard.CASES}
BAND = 0.93, 0.97
MOST_MARKED, MOST_MISSED = 0.01, 0.07


def cases_of(section: str, trace: Path | None) -> list[Case]:
    if trace is None:
        return SECTIONS[section]
    rates = hetsim.read_trace(trace).values
    if section == "hard":
        return [hard.rare_object(f"The rarest object of {trace.name}", rates)]
    cases = easy.runs_of(trace.name, hetsim.RandomCache(rates, [50, 150]), "miss_ratio", 2e5, 1e-4)
    return cases[:2] if section == "easy" else []


def holds(section: str, shares: Shares) -> bool:
    if section == "hard":
        return shares.missed_unmarked <= MOST_MISSED
    return BAND[0] <= shares.covered <= BAND[1] and shares.objects >= BAND[0] and shares.marked <= MOST_MARKED


def main() -> None:
    parser = argparse.ArgumentParser("scripts/coverage", description="How often 95% intervals hold the exact value.")
    parser.add_argument(
        "sections", nargs="*", metavar="SECTION", help="easy, policies, over-time or hard; by default all"
    )
    parser.add_argument("--seeds", type=int, default=1_000)
    parser.add_argument("--only", default="", metavar="TEXT", help="the rows whose name holds this text")
    parser.add_argument("--trace", type=Path, help="measure a cache with lists [50, 150] on this trace instead")
    arguments = parser.parse_args()
    if strange := set(arguments.sections) - set(SECTIONS):
        parser.error(f"no section {min(strange)!r}")
    failed = []
    for section in arguments.sections or SECTIONS:
        cases = [case for case in cases_of(section, arguments.trace) if arguments.only in str(case)]
        print(
            f"\n## {section}\n\n| Model | Run | Observable | Covers | Marked | Misses unmarked | Probabilities cover |"
        )
        print("| --- " * 7 + "|")
        with ProcessPoolExecutor(default_workers()) as pool:
            for case, shares in zip(cases, pool.map(partial(measure, seeds=range(arguments.seeds)), cases)):
                cells = " | ".join("" if math.isnan(share) else f"{share:.1%}" for share in shares)
                print(f"| {case.name} | {case.run} | `{case.observable}` | {cells} |", flush=True)
                failed += [] if holds(section, shares) else [str(case)]
    sys.exit(f"Outside the limits: {'; '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
