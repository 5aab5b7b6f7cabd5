"""Where a job would go if it arrived at a snapshot of a simulation.

Arrivals are a Poisson process, so a job that arrives at some time sees the servers as a snapshot at that time does. The
chance of each destination is added up, which has less variance than sending a job would.
"""

import numpy as np

from hetsim.core.spec.offers import Probed
from hetsim.models.queues.policy import Policy
from hetsim.support.arrays import Array
from hetsim.support.jit import inline, kernel
from hetsim.support.limits import MAX_STATES

BATCHES = 16
"""The replicas take turns among this many batches, whose spread gives an interval only 9% wider than many would."""
WHOLE_JOB = 2.0**36
"""Chances are added as whole multiples of one over this, so that the order of the additions leaves no trace."""


def add(
    totals: Array, probed: Probed, chosen: Array, policy: Policy, bins: Array, phases: int, buffer: int | None
) -> None:
    """Add one job at each `chosen` snapshot to `totals` (batch, time, bin of speed, the server's new busy state)."""
    lengths = np.arange(totals.shape[-1] // phases)
    distinct_rows, groups = policy.groups()
    keys = distinct_rows.keys(lengths[:, None]).T
    distinct, ranks = np.unique(keys, return_inverse=True)
    rows, snapshots = probed.rows, np.flatnonzero(chosen)
    _add(
        totals,
        np.column_stack([snapshots, probed.replicas[snapshots] % BATCHES, probed.outputs[snapshots]]),
        probed.states,
        probed.heads,
        policy.shares[rows],
        groups[rows],
        bins[rows],
        ranks.reshape(keys.shape),
        phases,
        buffer or MAX_STATES,
        policy.choices if policy.samples else 0,
        0.0 if policy.replacement else 1 / policy.n,
        np.zeros(len(distinct)),
    )


@kernel
def _add(
    totals: Array,
    snapshots: Array,
    states: Array,
    heads: Array,
    shares: Array,
    groups: Array,
    bins: Array,
    ranks: Array,
    phases: int,
    buffer: int,
    choices: int,
    share_removed: float,
    by_rank: Array,
) -> None:
    """`ranks` (group, length) orders the servers, best first. `choices` is 0 for a policy that sees them all."""
    for number in range(len(snapshots)):
        snapshot, batch, output = snapshots[number, 0], snapshots[number, 1], snapshots[number, 2]
        by_rank[:] = 0
        for cell in range(states.shape[1]):
            length = (states[snapshot, cell] + phases - 1) // phases
            by_rank[ranks[groups[cell], length]] += heads[snapshot, cell] * shares[cell]
        _to_chances(by_rank, choices, share_removed)
        for cell in range(states.shape[1]):
            state = np.int64(states[snapshot, cell])
            length = (state + phases - 1) // phases
            if length < buffer:
                chance = by_rank[ranks[groups[cell], length]] * heads[snapshot, cell] * shares[cell]
                busy_state = state + phases - 1 if state else 0
                totals[batch, output, bins[cell], busy_state] += np.int64(chance * WHOLE_JOB + 0.5)


@inline
def _to_chances(by_rank: Array, choices: int, share_removed: float) -> None:
    """Replace each rank's share of the draws by its chance of getting the job, over that share.

    A rank wins if every draw is of that rank or a worse one, and not every draw is worse. Without replacement, each
    draw takes `share_removed` out of those that remain.
    """
    best = 0
    while by_rank[best] == 0:
        best += 1
    no_better, all_worse = 0.0, 0.0
    for rank in range(len(by_rank) - 1, best - 1, -1):
        if by_rank[rank] > 0:
            no_better += by_rank[rank]
            all_no_better = 1.0 if choices or rank == best else 0.0
            for draw in range(choices):
                all_no_better *= max(no_better - draw * share_removed, 0) / (1 - draw * share_removed)
            by_rank[rank], all_worse = (all_no_better - all_worse) / by_rank[rank], all_no_better
