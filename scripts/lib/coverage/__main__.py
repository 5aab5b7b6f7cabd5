import argparse
import math
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from statistics import mean

import hetsim
from hetsim.support.machine import default_workers
from scripts.lib.coverage import easy, hard, passages, picks, scoring, searches, servers
from scripts.lib.coverage.measuring import Case, Shares, measure
from scripts.lib.coverage.random_models import draw

SECTIONS = {
    "easy": easy.CASES,
    "policies": easy.POLICIES,
    "durations": easy.DURATIONS,
    "servers": servers.CASES,
    "over-time": easy.OVER_TIME,
    "hard": hard.CASES,
}
BAND, MOST_OVER_TIME = (0.93, 0.97), 0.98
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
    most = MOST_OVER_TIME if section == "over-time" else BAND[1]
    return BAND[0] <= shares.covered <= most and shares.objects >= BAND[0] and shares.marked <= MOST_MARKED


def run_cases(section: str, arguments: argparse.Namespace) -> list[str]:
    """Print a section's table, and return the cases that are outside its limits."""
    cases = [case for case in cases_of(section, arguments.trace) if arguments.only in str(case)]
    print("| Model | Run | Observable | Covers | Marked | Misses unmarked | Probabilities cover |")
    print("| --- " * 7 + "|")
    failed = []
    with ProcessPoolExecutor(arguments.workers) as pool:
        for case, shares in zip(cases, pool.map(partial(measure, seeds=range(arguments.seeds)), cases)):
            cells = " | ".join("" if math.isnan(share) else f"{share:.1%}" for share in shares)
            print(f"| {case.name} | {case.run} | `{case.observable}` | {cells} |", flush=True)
            failed += [] if holds(section, shares) else [str(case)]
    return failed


def run_random_models(arguments: argparse.Namespace) -> list[str]:
    """Print the random models' table, after a line on each call with a fault, and return the targets missed."""
    seeds = range(arguments.first, arguments.first + arguments.models)
    chosen = [seed for seed in seeds if arguments.only in draw(seed).family]
    scores = []
    with ProcessPoolExecutor(arguments.workers) as pool:
        for score in pool.map(partial(scoring.score_seed, methods=arguments.methods), chosen):
            scores.append(score)
            print("".join(f"- {note}\n" for note in score.notes), end="", flush=True)
    total = scoring.Score.total(scores)
    print(f"\n{len(chosen)} models, of seeds {seeds.start} to {seeds.stop - 1}.\n\n{total.table()}")
    return total.missed_targets()


def run_searches(arguments: argparse.Namespace) -> list[str]:
    """Print the searches' table, and return the questions that are too often answered wrongly."""
    print("| Question | Decided | Decided and wrong | Most candidates solved |")
    print("| --- " * 4 + "|")
    failed = []
    with ProcessPoolExecutor(arguments.workers) as pool:
        for question in (question for question in searches.QUESTIONS if arguments.only in question.name):
            outcomes = list(pool.map(partial(searches.outcome, question), range(arguments.searches)))
            decided, wrong = mean(one.decided for one in outcomes), mean(one.wrong for one in outcomes)
            solved = max(one.solved for one in outcomes)
            print(f"| {question.name} | {decided:.1%} | {wrong:.1%} | {solved} |", flush=True)
            failed += [question.name] if wrong > searches.MOST_WRONG else []
    return failed


def run_picks(arguments: argparse.Namespace) -> list[str]:
    with ProcessPoolExecutor(arguments.workers) as pool:
        return picks.table(arguments.picks, pool.map)


def run_rare(arguments: argparse.Namespace) -> list[str]:
    models = range(arguments.first, arguments.first + arguments.models)
    with ProcessPoolExecutor(arguments.workers) as pool:
        return passages.table(arguments.rare_seeds, models, arguments.only, pool.map)


def main() -> None:
    parser = argparse.ArgumentParser(
        "scripts/coverage", description="How often intervals hold the exact value, and wrong numbers are marked."
    )
    own_tables = {"random": run_random_models, "searches": run_searches, "best": run_picks, "rare": run_rare}
    names = [*SECTIONS, *own_tables]
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"{', '.join(names)}; by default all")
    parser.add_argument("--seeds", type=int, default=1_000, help="how many runs of each row")
    parser.add_argument("--models", type=int, default=500, help="how many random models")
    parser.add_argument("--searches", type=int, default=200, help="how many searches for each question")
    parser.add_argument("--picks", type=int, default=500, help="how many calls of `best`")
    parser.add_argument("--rare-seeds", type=int, default=500, help="how many runs of each rare event")
    parser.add_argument("--first", type=int, default=0, metavar="SEED", help="the seed of the first random model")
    parser.add_argument("--methods", nargs="+", choices=scoring.METHODS, default=scoring.METHODS)
    parser.add_argument("--workers", type=int, default=default_workers())
    parser.add_argument("--only", default="", metavar="TEXT", help="the rows or families whose name holds this text")
    parser.add_argument("--trace", type=Path, help="measure a cache with lists [50, 150] on this trace instead")
    arguments = parser.parse_args()
    if strange := set(arguments.sections) - set(names):
        parser.error(f"no section {min(strange)!r}")
    failed = []
    for section in arguments.sections or (SECTIONS if arguments.trace else names):
        print(f"\n## {section}\n")
        failed += own_tables[section](arguments) if section in own_tables else run_cases(section, arguments)
    sys.exit(f"Outside the limits: {'; '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
