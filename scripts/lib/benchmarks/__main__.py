import argparse
import sys
import warnings

import hetsim
from scripts.lib.benchmarks import (
    approximations,
    campaigns,
    decisions,
    durations,
    exact_solver,
    extras,
    formulas,
    gallery,
    general,
    harness,
    kernels,
    leaps,
    many_rules,
    over_time,
    peers,
    policies,
    rare,
    reading,
    servers,
    short_runs,
    showing,
    solvers,
    variance,
)

SECTIONS = {
    "gallery": gallery.default_calls,
    "first-run": gallery.first_run,
    "forecasts": gallery.forecasts,
    "extras": extras.control_pays,
    "steady-networks": extras.steady_networks,
    "simulation-forecasts": extras.slow_forecasts,
    "ticks": kernels.ticks,
    "workers": kernels.workers,
    "trajectories": kernels.trajectories,
    "rules": general.rules,
    "networks": general.networks,
    "leaps": leaps.leaps,
    "leap-peers": peers.large_classes,
    "awkward-simulations": leaps.awkward,
    "cliffs": general.cliffs,
    "formulas": formulas.formulas,
    "caches": policies.caches,
    "replay": policies.replay,
    "dispatch": policies.dispatch,
    "durations": durations.durations,
    "servers": servers.servers,
    "tier-search": servers.tier_search,
    "ciw": servers.beside_ciw,
    "rare": rare.by_splitting,
    "storm": rare.beside_storm,
    "short-runs": short_runs.short_runs,
    "replicas": over_time.replicas,
    "equal-error-over-time": over_time.equal_error,
    "equal-error": variance.equal_error,
    "peers": peers.all_peers,
    "beside-scipy": approximations.beside_scipy,
    "awkward": approximations.awkward,
    "refined": solvers.refined,
    "refined-over-time": solvers.refined_over_time,
    "large": solvers.large,
    "exact": exact_solver.forecasts,
    "derivatives": decisions.derivatives,
    "searches": decisions.searches,
    "awkward-derivatives": decisions.awkward_derivatives,
    "many-rules": many_rules.many_rules,
    "files": reading.files,
    "measurements": reading.measurements,
    "campaign": campaigns.overhead,
    "show": showing.summaries,
    "two-workers": campaigns.two_workers,
    "sobol": campaigns.sobol_indices,
    "memory-of-points": campaigns.memory_of_points,
    "memory": campaigns.memory,
}

parser = argparse.ArgumentParser("scripts/benchmark", description="Exits with 1 if a target is missed.")
parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"by default all of: {', '.join(SECTIONS)}")
chosen = parser.parse_args().sections or list(SECTIONS)
if strange := set(chosen) - set(SECTIONS):
    parser.error(f"no section {min(strange)!r}; choose from {', '.join(SECTIONS)}")
warnings.simplefilter("ignore", hetsim.HetsimWarning)
for name in chosen:
    print(f"\n## {name}", flush=True)
    with harness.on_cores(1):
        SECTIONS[name]()
print(f"\nMissed: {'; '.join(harness.missed)}" if harness.missed else "\nEvery target was met.")
sys.exit(bool(harness.missed))
