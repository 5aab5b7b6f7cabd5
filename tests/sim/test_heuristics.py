"""Each rule of thumb in a simulation's plan and checks, on a case that goes wrong without it."""

import numpy as np
import pytest

from hetsim import Epidemic, HetsimWarning, Model, Move, Observable, Rule, Supermarket, Watch, sim
from hetsim.core.results.caveats import Kind
from hetsim.sim.planning import stages
from hetsim.sim.planning.engines import choose_engine
from hetsim.sim.planning.preparation import prepare
from hetsim.sim.planning.scales import Scales
from hetsim.sim.planning.settings import Settings
from hetsim.sim.replicas.samples import Estimates, Sample
from hetsim.sim.replicas.tally import Tally
from hetsim.sim.statistics import mixing
from scripts.lib.coverage.hard import two_wells
from tests.helpers import cache


def plan_of(model, **options):
    return prepare(model, Settings.of(model, seed=1, **options))


def sis(people):
    return Epidemic("SIS", transmission_rate=2, recovery_rate=1, outside_rate=0.1, counts=[people])


@pytest.mark.parametrize(
    ("model", "name", "holds_counts"),
    [
        (sis(20), "general", False),
        (sis(2_000), "general", True),
        (Supermarket([1], 0.9, counts=[20_000]), "tuned", False),
        (Supermarket([1], 0.9, counts=[2_000_000]), "general", True),
    ],
    ids=repr,
)
def test_head_counts_serve_where_objects_far_outnumber_reactions_and_outgrow_a_kernel(model, name, holds_counts):
    choice = choose_engine(model, Settings.of(model))
    assert (choice.name, choice.reducer.holds_counts) == (name, holds_counts)


def test_a_default_run_takes_fewer_steps_where_they_are_dear():
    def steps(rate):
        rules = [Rule(Move("off", "on"), rate=rate, where={"B": Watch("on")}), Rule(Move("on", "off"))]
        plan = plan_of(Model(["off", "on"], rules, "off", n=10))
        return stages.first_stage(plan).duration * plan.scales.step_rate

    assert steps("1 / (1 + B)") == pytest.approx(3e5)
    assert steps(" + ".join(f"0.03 / ({k} + B)" for k in range(1, 31))) < 1e5


def test_a_guessed_relaxation_time_sees_a_slow_passage_but_not_a_rare_detour():
    def guess(*moves):
        model = Model(list("abc"), [Rule(Move(source, target), rate=rate) for source, target, rate in moves], "a", n=1)
        return Scales.guessed(model, "").relaxation

    fast = ("a", "b", 1), ("b", "a", 1)
    assert guess(*fast, ("b", "c", 1e-4), ("c", "a", 1e-4)) == pytest.approx(10 / 1.5e-4, rel=0.01)
    assert guess(*fast, ("b", "c", 1e-4), ("c", "a", 1)) == pytest.approx(10, rel=0.01)


def test_a_longer_try_is_made_only_if_it_could_mix():
    plan = plan_of(cache())
    stage = stages.first_stage(plan)
    assert stages.longer(plan, stage, False, least_growth=1).duration == 4 * stage.duration
    assert stages.longer(plan, stage, False, least_growth=1e5) is None


def test_a_target_that_is_never_seen_gets_three_pilots_and_one_run():
    settings, stage, pilots = (
        Settings.of(cache(), precision={"miss_ratio": 1}),
        stages.Stage(1, 32, 1, 1, trial=True),
        [],
    )
    while stage is not None:
        pilots.append(stage.sizes_the_next)
        stage = stages.to_meet_targets(settings, stage, np.inf, None, 31)
    assert pilots == [True, True, True, False]


@pytest.mark.parametrize(("replicas", "ratio", "disagree"), [(32, 2.6, False), (32, 4, True), (5_000, 2, False)])
def test_correlated_segments_alone_are_no_sign_that_replicas_disagree(replicas, ratio, disagree):
    """The variance between the replicas is `ratio` times what independent segments would give."""
    means = np.resize([-1.0, 1.0], (replicas, 1)) * np.sqrt(ratio / stages.SEGMENTS * (1 - 1 / replicas))
    tally, variances = Tally(), {"x": np.ones((replicas, 1))}
    tally.add(Sample(Estimates(segment_means={"x": means}, segment_variances=variances), replicas=replicas))
    assert bool(mixing._disagreeing(tally)[1]) == disagree


def test_a_lone_replica_whose_batches_follow_each_other_is_marked():
    rules = [Rule(Move("a", "b"), rate=1e-3), Rule(Move("b", "a"), rate=1e-3)]
    slow = Model(["a", "b"], rules, "a", n=1_000, observables={"b": Observable("b")})
    with pytest.warns(HetsimWarning):
        result = sim.simulate(slow, replicas=1, warmup=0, duration=300, control=False, seed=1)
    assert Kind.NOT_MIXED in {caveat.kind for caveat in result.caveats}


def test_replicas_that_started_in_each_basin_need_not_be_seen_there():
    plan, tally = plan_of(two_wells(24, 14, lean=1.05)), Tally(basins_visited=np.array([True, False]))
    assert not mixing._unvisited_basin(plan, stages.Stage(0, 32, 1, 1), tally)
    assert mixing._unvisited_basin(plan, stages.Stage(0, 4, 1, 1), tally)


def test_an_interval_with_no_noise_left_allows_for_the_truncation():
    """The control variate solves a lone queue exactly, on all the lengths that the replicas reach."""
    length = sim.simulate(Supermarket([1.0], 0.9, choices=1), seed=1).observable("mean_queue_length")
    assert length.low <= 9 <= length.high < 9 + 1e-6
