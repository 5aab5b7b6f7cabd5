"""What `search` returns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

from hetsim.core.results import digits, display
from hetsim.core.results.estimate import Estimate
from hetsim.core.results.result import SIMULATION
from hetsim.decisions.choosing.bisection import ROUNDING, Bisection
from hetsim.decisions.choosing.targets import Target, Trial
from hetsim.decisions.solving import method_in_words
from hetsim.support import checks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NOT_MONOTONE = (
    "The values that the search saw are not monotone along the candidates, so it may have passed over one that "
    "meets the target: search a range in which they are, or sweep them all."
)


@dataclass(frozen=True, eq=False, repr=False)
class Answer(display.Displayed):
    """The first candidate that meets a target.

    Attributes:
        value: That candidate, or None if no candidate meets the target. If the search is not `decided`, it is the
            first whose estimate meets the target.
        position: Its position in the list, or None.
        decided: Whether the candidate surely meets the target and the one before it surely fails, with no caveat.
        between: The first and the last candidate that the answer may be. The last is None if it may be that no
            candidate meets the target.
        tried: A `Trial` for each candidate that was solved, in the order of the list.
        caveat: None, or why the search is not decided.
        target: The observable and its bound.
        method: The method that solved the candidates.
        name: What the candidates are, such as a study's swept key.
        over_time: Whether the target had to hold at every output time.
        confidence: For a simulation, the chance that a decided answer is right.
        seed: For a simulation or a replay, the seed that repeats the search.
    """

    value: Any
    position: int | None
    decided: bool
    between: tuple[Any, Any]
    tried: tuple[Trial, ...]
    caveat: str | None
    target: Target
    method: str
    name: str = "candidate"
    over_time: bool = False
    confidence: float | None = None
    seed: int | None = None

    @classmethod
    def of(
        cls,
        search: Bisection,
        candidates: Sequence[Any],
        method: str,
        name: str = "candidate",
        seed: int | None = None,
    ) -> "Answer":
        """The answer that a search has reached."""
        tried = tuple(trial for _, trial in sorted(search.trials.items()))
        failing, meeting = search.sure_bracket()
        found = next((trial for trial in tried if trial.meets and trial.position > failing), None)
        first, last = (candidates[at] if at < len(candidates) else None for at in (failing + 1, meeting))
        unsure = [trial for trial in tried if failing < trial.position < meeting]
        all_earlier_fail = sum(trial.sure and trial.position < meeting for trial in tried) == meeting

        caveat = None
        if not search.monotone and not all_earlier_fail:
            caveat, first = NOT_MONOTONE, candidates[0]
        elif meeting - failing > 1:
            caveat = _why_undecided(unsure, meeting if found is None else found.position, name)
        return cls(
            value=None if found is None else found.candidate,
            position=None if found is None else found.position,
            decided=caveat is None,
            between=(first, last),
            tried=tried,
            caveat=caveat,
            target=search.target,
            method=method,
            confidence=search.confidence if method == SIMULATION else None,
            name=name,
            over_time=any(trial.over_time for trial in tried),
            seed=seed,
        )

    @property
    def found(self) -> Trial | None:
        """The trial of the candidate that is the answer."""
        return next((trial for trial in self.tried if trial.position == self.position), None)

    @property
    def estimate(self) -> Estimate | None:
        """The observable at the answer. A simulation's interval has the level of its run, above `confidence`."""
        return None if self.found is None else self.found.estimate

    def sentence(self) -> str:
        """The answer in a sentence or two."""
        target, found = self.target, self.found
        goal = f"{target.quantity.text} at {'most' if target.below else 'least'} {target.bound:.12g}"
        goal += " at every time" * self.over_time
        if not self.tried:
            text = f"{self._by()}, no candidate has been judged yet for {goal}."
        elif found is None:
            text = f"{self._by()}, no candidate {'that was tried ' * (not self.decided)}has {goal}{self._nearest()}."
        else:
            before = next((trial for trial in self.tried if trial.position == found.position - 1), None)
            verb = "is" if self.decided else "may be"
            text = f"{self._by()}, {named(self.name, self.value)} {verb} the first with {goal}: "
            text += f"{self._contrast(found, before)}."
        first, last = (None if end is None else _text(end) for end in self.between)
        if self.decided or first is None:
            return text + " This is not decided." * (not self.decided)
        if last is None:
            return f"{text} This is not decided: the answer is {first} or a later candidate, or there is none."
        return f"{text} This is not decided: the answer lies between {first} and {last}."

    def table(self) -> tuple[list[str], list[list[str]]]:
        """The header and the rows of a table of the candidates that were tried, in the order of the list."""
        simulated = self.method == SIMULATION
        observable = self.target.quantity.text + " at its worst" * self.over_time
        header = [self.name, observable, *(["interval", "runs"] if simulated else []), "verdict"]
        rows = []
        for trial in self.tried:
            ends = () if trial.worst is None else (trial.worst.value, trial.worst.low, trial.worst.high)
            value, *interval = [self._number(end) for end in ends if end is not None] or [""]
            effort = [f"[{', '.join(interval)}]" * bool(interval), "" if trial.unstable else str(trial.runs)]
            rows.append([_text(trial.candidate), value, *effort * simulated, self.verdict(trial)])
        return header, rows

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the observable against the candidates that were tried, with the target, and return the axes."""
        return display.plot(self, ax)

    def verdict(self, trial: Trial) -> str:
        """What was found of a candidate, in a word or two."""
        return trial.verdict

    @property
    def legend(self) -> tuple[str, str, str, str]:
        """What a plot calls the bound, a candidate on its good side, one on its bad side, and the answer."""
        return f"target {self.target.bound:.12g}", "meets", "fails", "answer"

    def _by(self) -> str:
        """The start of the sentence."""
        by = f"By {method_in_words(self.method)}"
        if self.decided and self.confidence and not all(trial.unstable for trial in self.tried):
            return f"{by}, with {100 * self.confidence:g}% confidence"
        return by

    def _contrast(self, found: Trial, other: Trial | None) -> str:
        """Such as "it gives 0.482, where 11 gives 0.53"."""
        beside = "" if other is None else f", where {_text(other.candidate)} {self._outcome(other)}"
        return f"it {self._outcome(found)}{beside}"

    def _number(self, value: float) -> str:
        """A value with the digits that tell it from the target's bound and from 1, and at least five."""
        return digits.among(value, [self.target.bound, 1], least=5)

    def _outcome(self, trial: Trial) -> str:
        """Such as "gives 0.482"."""
        if trial.worst is None:
            return "is unstable" if trial.unstable else "could not be solved"
        value, low, high = trial.worst.value, trial.worst.low, trial.worst.high
        if low is None or not ROUNDING * abs(value) < high - low < math.inf:
            return f"gives {self._number(value)}"
        margin = max(high - value, value - low)
        return f"gives {digits.among(value, [value + margin], least=2)} ± {margin:.2g}"

    def _nearest(self) -> str:
        """The end of the sentence when no candidate meets the target."""
        excesses = {trial: self.target.excess(trial.worst.value) for trial in self.tried if trial.worst is not None}
        if not excesses:
            unstable = bool(self.tried) and all(trial.unstable for trial in self.tried)
            return ": all that were tried are unstable" * unstable
        nearest = min(excesses, key=excesses.__getitem__)
        return f": the nearest is {named(self.name, nearest.candidate)}, which {self._outcome(nearest)}"

    def __repr__(self) -> str:
        return " ".join(filter(None, [self.sentence(), self.caveat]))


def _why_undecided(unsure: list[Trial], position: int, name: str) -> str:
    """The reason, from the trial nearest to the likely answer among those that are not sure."""
    nearest = min(unsure, key=lambda trial: (abs(trial.position - (position - 0.5)), -trial.position), default=None)
    if nearest is None:
        return "The search ended before the candidates near the answer were solved: raise max_seconds."
    who = named(name, nearest.candidate)
    if nearest.caveat is not None and nearest.cut:
        return f"The run for {who} was cut short before it could be trusted: raise max_seconds."
    if nearest.caveat is not None:
        return f"The result for {who} has a caveat. {nearest.caveat}"
    return f"The result for {who} is too close to the target to call: raise max_seconds, or accept either side."


def named(name: str, candidate: Any) -> str:
    """Such as "counts = 12", or "candidate 12" if the candidates have no name."""
    return f"candidate {_text(candidate)}" if name == "candidate" else f"{name} = {_text(candidate)}"


def _text(candidate: Any) -> str:
    """A candidate as it stands in a sentence."""
    if isinstance(candidate, Real) and not isinstance(candidate, int):
        return f"{candidate:.12g}"
    if isinstance(candidate, dict):
        return f"({', '.join(f'{key} = {_text(value)}' for key, value in candidate.items())})"
    return candidate if isinstance(candidate, str) else checks.shown(candidate)
