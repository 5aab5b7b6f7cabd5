"""A study's [target]: the first point of its sweep that meets a bound, or the best one, by only the runs it needs.

Each step of the search is run as a point of its own, so it saves itself and resumes like any other. A longer run of
a candidate has another seed, and hence another key. The campaign keeps the last run of each candidate.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from hetsim.campaign.point import label
from hetsim.campaign.recognition.manifest import Manifest
from hetsim.campaign.running import planning
from hetsim.campaign.running.execution import Execution
from hetsim.campaign.running.planning import Planned
from hetsim.campaign.store import decisions
from hetsim.campaign.store.codec import digest
from hetsim.campaign.store.parts import MANIFEST, Parts, WriteError
from hetsim.campaign.store.trees import StoredSpecification, result_from_tree
from hetsim.campaign.study import schema, sweep
from hetsim.campaign.study.keys import canonical
from hetsim.campaign.study.problem import PASSAGE_OPTIONS
from hetsim.campaign.study.reading import Study, output_times
from hetsim.core.conditions.event import MEANINGS
from hetsim.core.results.intervals import CONFIDENCE
from hetsim.core.results.result import SIMULATION, Result
from hetsim.decisions.choosing.candidates import Candidates, Step
from hetsim.decisions.choosing.searching import Search
from hetsim.decisions.choosing.selection import Selection
from hetsim.decisions.choosing.targets import Goal, Target
from hetsim.sim.replicas.workers import Workers
from hetsim.support.errors import InputError, SolverError, UnstableError, located, unknown
from hetsim.support.keys import parse


class _InterruptionError(Exception):
    """Carries a failure of the whole run past the search, which would take it for the failure of one candidate."""


class StudySearch:
    """The search or the selection that a study asks for.

    Args:
        study: A study that has a [target] and its seed.
        workers: The tasks that run at once.
        earlier: The manifest of the work that is on disk. If that is the same search, this one carries it on.
        timed: Forecast the simulations' time too.

    Attributes:
        conditions: The keys of the first point's [passage], if there is one.

    Raises:
        InputError: If the target, the sweep or the model of the middle candidate is wrong.
    """

    def __init__(self, study: Study, workers: int, earlier: Manifest | None = None, timed: bool = False) -> None:
        self.study, self.workers, self.timed = study, workers, timed
        table = parse(schema.Target, study.keys["target"], "target")
        planning.require_known_methods(study)
        listed = study.keys.get("methods", [])
        self.method = table.method or next(iter(listed), SIMULATION)
        self.methods = list(dict.fromkeys([self.method, *listed]))
        self.name, candidates = _candidates(study, is_ordered=table.minimize is None and table.maximize is None)
        self.conditions = study.at(study.points[0]).get("passage", {})
        simulation = study.keys["simulation"]
        parse(schema.Simulation, simulation, "simulation")
        confidence = simulation.get("confidence", CONFIDENCE) if table.confidence is None else table.confidence
        with located("target"):
            pool = Candidates(
                values=candidates,
                build=lambda candidate: study.model(study.at(self._values(candidate))),
                target=_aim(table),
                method=self.method,
                times=output_times(study.keys),
                seed=simulation["seed"],
                options=(simulation if self.method == SIMULATION else {}) | self.conditions,
            )
            self.search: Search | Selection
            if isinstance(pool.target, Goal):
                self.search = Selection.of(pool, table.tolerance, confidence, table.max_seconds)
            else:
                self.search = Search.of(pool, confidence, table.max_seconds)
        self.fingerprint = self._fingerprint()
        self._steps: dict[int, Step] = {}
        self._plans: dict[Step, Planned] = {}
        if earlier is not None and earlier.search is not None and earlier.search["fingerprint"] == self.fingerprint:
            self._restore(earlier.search, earlier.answer)
        elif isinstance(self.search, Search):
            self.search.start_at_guess()

    @property
    def is_over(self) -> bool:
        """Whether no solve is left to do."""
        return self.search.next_step() is None

    @property
    def outlook(self) -> str:
        """What a dry run says of the work to come."""
        size = len(self.search.candidates.values)
        if isinstance(self.search, Selection):
            return f"All {size:,} points will be tried, this one first. Those near the best are then run for longer."
        return (
            f"The search will try at most {self.search.bisection.most_candidates} of {size:,} points, this one first."
        )

    def planned(self) -> list[Planned]:
        """The candidates that have been tried, in their order. Before any has been, the one to try first."""
        steps = [step for _, step in sorted(self._steps.items())]
        if not steps and (first := self.search.next_step()):
            steps = [first]
        found = self.search.answer().found
        planned = []
        for step in steps:
            entry = self._plan(step)
            if found is None or step.position != found.position:  # only the answer's derivatives are of use
                entry = entry._replace(point=replace(entry.point, sensitivity=None))
            planned.append(entry)
        return planned

    def described_in(self, manifest: Manifest) -> Manifest:
        """A manifest with the points, the answer and the state that this search has reached."""
        search = self.search
        state: dict[str, Any] = {
            "fingerprint": self.fingerprint,
            "steps": [step._asdict() for step in self._steps.values()],
        }
        if isinstance(search, Selection):
            state |= search.state()
        else:
            state |= {"guess": search.bisection.guess, "seconds": search.spent}
        answer = decisions.answer_tree(search.answer(self.name)) if self._steps else None
        return replace(manifest, points=[entry.point for entry in self.planned()], search=state, answer=answer)

    def run(self, manifest: Manifest, parts: Parts, crew: Workers, report: Callable[[float], None]) -> Manifest:
        """Take the remaining steps, saving the search after each, and return the last manifest."""

        def report_step(share: float) -> None:
            report(self.search.share_done)

        while step := self.search.next_step():
            try:
                self.search.take(step, lambda step: self._solve(step, parts, crew, report_step))
            except _InterruptionError as interruption:
                raise interruption.__cause__ or interruption from None
            self._steps[step.position] = step
            manifest = self.described_in(manifest)
            parts.write(MANIFEST, manifest.tree(), durable=True)
        return manifest

    def _solve(self, step: Step, parts: Parts, crew: Workers, report: Callable[[float], None]) -> Result:
        """One step's result, which is computed unless its part is there. The study's other methods come later."""
        entry = self._plan(step)
        if entry.point.unstable:
            raise UnstableError(entry.point.skipped[self.method])
        point = replace(entry.point, methods=[self.method], sensitivity=None)
        execution = Execution(self.study, [entry._replace(point=point)], parts, crew)
        try:
            (failures,) = execution.supervise(lambda: list(execution.completed()), report)
        except (InputError, SolverError) as error:
            raise _InterruptionError from error
        if failures:
            raise SolverError(failures[self.method])
        if (tree := parts.read(point.part(self.method))) is None:
            raise WriteError(f"A part in {parts.folder} came back damaged. Run the same command again to carry on.")
        return result_from_tree(tree["result"])

    def _plan(self, step: Step) -> Planned:
        """The point for one step. That of an unstable candidate has no methods."""
        if step not in self._plans:
            pool = self.search.candidates
            keys: dict[str, Any] = self.study.keys | {"methods": self.methods}
            if self.method == SIMULATION:
                keys["simulation"] = options = pool.simulation_options(step)
                if self.conditions:
                    keys["simulation"] = {name: options[name] for name in PASSAGE_OPTIONS if name in options}
                    keys["passage"] = keys.get("passage", {}) | {"relative_precision": options["relative_precision"]}
            study, values = replace(self.study, keys=keys), self._values(pool.values[step.position])
            self._plans[step] = planning.plan_point(study, values, self.workers, [self.method], self.timed)
        return self._plans[step]

    def _values(self, candidate: Any) -> dict[str, Any]:
        """A candidate as the values of the swept keys."""
        swept = sweep.keys(self.study.keys["sweep"])
        return candidate if len(swept) > 1 else dict.fromkeys(swept, candidate)

    def _fingerprint(self) -> str:
        """A digest of all that steers the search. Each trial has a fingerprint of its own besides."""
        pool, keys = self.search.candidates, self.study.keys
        middle = (len(pool.values) - 1) // 2
        with located(f"At {label(self._values(pool.values[middle]))}"):
            model = pool.model(middle)
        with located("target"):
            if not self.conditions:
                pool.target.quantity.require_in(model, pool.times)
            elif pool.target.quantity.text not in MEANINGS:
                raise unknown("observable of a passage", pool.target.quantity.text, MEANINGS)
        simulation = {name: value for name, value in keys["simulation"].items() if name != "workers"}
        margin = (
            str(self.search.tolerance) if isinstance(self.search, Selection) else self.search.bisection.target.bound
        )
        question = [str(pool.target), margin, self.method, self.search.confidence]
        study = [keys["model"], keys["sweep"], keys.get("times"), keys.get("keep", "all"), simulation]
        study += [keys["passage"]] if "passage" in keys else []
        return digest([canonical([question, study]), StoredSpecification.of(model)])

    def _restore(self, state: dict[str, Any], answer: dict[str, Any] | None) -> None:
        self._steps = {step["position"]: Step(**step) for step in state["steps"]}
        if isinstance(self.search, Selection):
            return self.search.restore(state)
        bisection = self.search.bisection
        bisection.guess, self.search.spent = state["guess"], state["seconds"]
        if answer is not None:
            bisection.trials = {trial.position: trial for trial in decisions.answer_from_tree(answer).tried}


def _aim(table: schema.Target) -> Target | Goal:
    """The bound to meet, or else the observable to make best."""
    if table.minimize is None and table.maximize is None:
        if table.observable is None or table.tolerance is not None:
            raise InputError("give an observable with below or above, or else minimize or maximize with a tolerance.")
        return Target.of(table.observable, table.below, table.above)
    if any(given is not None for given in (table.observable, table.below, table.above)):
        raise InputError(
            "minimize and maximize name the observable and have no bound: leave out observable, below and above."
        )
    return Goal.of(table.minimize, table.maximize)


def _candidates(study: Study, is_ordered: bool) -> tuple[str, list[Any]]:
    """What the candidates are called, and the candidates. If several keys are swept, each is a table of them."""
    table = study.keys.get("sweep", {})
    points, keys = study.points, sweep.keys(table)
    if not keys or not all(key.startswith(("model.", "passage.")) for key in keys):
        raise InputError("A [target] chooses among models: sweep one key or more, all under model or passage.")
    if is_ordered and len(sweep.axes(table)) > 1:
        raise InputError("A bound is sought along one list of models: sweep one key, or several with in_step = true.")
    if len(keys) > 1:
        return "candidate", points
    (key,) = keys
    return key.removeprefix("model."), [values[key] for values in points]
