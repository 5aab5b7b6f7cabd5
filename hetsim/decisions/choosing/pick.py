"""What `best` returns."""

from dataclasses import dataclass
from typing import Any

from hetsim.decisions.choosing.answer import Answer, named
from hetsim.decisions.choosing.candidates import Candidates
from hetsim.decisions.choosing.targets import Target, Trial


@dataclass(frozen=True, eq=False, repr=False)
class Pick(Answer):
    """The best of some candidates. It has the attributes of an `Answer`, of which these differ.

    Attributes:
        value: The candidate that was picked, or None if none could be solved.
        decided: Whether no candidate is better by more than the tolerance, and none has a caveat.
        between: The first and the last of the pick and the candidates that may still beat it.
        tried: A `Trial` for each candidate. Its estimate and its length are those of all its runs together.
        target: To be within the tolerance of the pick.
        tolerance: That tolerance, in the units of the observable.
    """

    tolerance: float = 0.0

    @classmethod
    def among(
        cls,
        candidates: Candidates,
        tried: tuple[Trial, ...],
        leader: int | None,
        target: Target,
        tolerance: float,
        confidence: float | None,
        name: str,
        seed: int | None,
    ) -> "Pick":
        """The pick of the `leader`, given the trials of the first candidates."""
        marked = sorted((trial for trial in tried if trial.caveat), key=lambda trial: trial.position != leader)
        rivals = [trial for trial in tried if not trial.clear]
        caveat = None
        if unsolved := len(candidates.values) - len(tried):
            caveat = f"The time ran out with {unsolved:,} of the candidates not yet solved: raise max_seconds."
        elif marked:
            caveat = f"The result for {named(name, marked[0].candidate)} has a caveat. {marked[0].caveat}"
        elif rivals:
            who = _first_of(name, [trial.candidate for trial in rivals])
            caveat = f"The time ran out while {who} might still beat it: raise max_seconds, or the tolerance."
        contenders = [trial.candidate for trial in tried if trial.position == leader or not trial.sure] or [None]
        return cls(
            value=None if leader is None else candidates.values[leader],
            position=leader,
            decided=caveat is None,
            between=(contenders[0], candidates.values[-1] if unsolved else contenders[-1]),
            tried=tried,
            caveat=caveat,
            target=target,
            method=candidates.method,
            name=name,
            over_time=any(trial.over_time for trial in tried),
            confidence=confidence,
            seed=seed,
            tolerance=tolerance,
        )

    def sentence(self) -> str:
        """The pick in a sentence or two."""
        found, observable = self.found, self.target.quantity.text + " at its worst" * self.over_time
        if found is None or found.worst is None:
            return f"{self._by()}, no candidate has a value of {observable}{self._nearest()}."
        least = "lowest" if self.target.below else "highest"
        others = [(trial.worst.value, trial) for trial in self.tried if trial.worst is not None and trial is not found]
        _, runner_up = min(others, key=lambda other: self.target.excess(other[0]), default=(None, None))
        text = f"{self._by()}, {named(self.name, self.value)} {'has' if self.decided else 'may have'} the {least} "
        text += f"{observable}: {self._contrast(found, runner_up)}."
        if not self.decided:
            text += " This is not decided."
        elif self.confidence is not None and others:
            text += f" No other is better by more than {self.tolerance:.3g}."
        if unstable := [trial.candidate for trial in self.tried if trial.unstable]:
            text += f" Left out as unstable: {_first_of(self.name, unstable)}."
        return text

    @property
    def legend(self) -> tuple[str, str, str, str]:
        return f"{self.tolerance:.3g} from the pick", "about as good", "worse", "the pick"

    def verdict(self, trial: Trial) -> str:
        """What was found of a candidate, in a word or two."""
        if trial.worst is None:
            return trial.verdict
        if trial is self.found:
            words = "the pick"
        else:
            words = "may be better" if not trial.clear else "about as good" if trial.meets else "worse"
        return words + ", with a caveat" * (trial.caveat is not None)


def _first_of(name: str, candidates: list[Any]) -> str:
    """Such as "candidate 3 and 2 more"."""
    return named(name, candidates[0]) + f" and {len(candidates) - 1:,} more" * (len(candidates) > 1)
