"""The law of an answer over the sampled inputs."""

from dataclasses import dataclass, replace

import numpy as np

from hetsim.campaign.uncertainty.draws import FINER_PRECISION, Draws
from hetsim.core.results.caveats import Caveat, Kind, sentence
from hetsim.core.results.estimate import Estimate
from hetsim.core.results.outcomes import BAND, BAND_EDGES, Outcome
from hetsim.core.results.remedies import MORE_POINTS

NOISY = 0.1
"""Noise that makes this share of the variance widens the range by 5%."""


@dataclass(frozen=True, eq=False, repr=False)
class Spread(Outcome):
    """The law of an observable over a study's uncertain inputs, from its value at each draw.

    Intervals take the draws to be independent, so they err on the wide side for a Sobol or a Latin design.

    Attributes:
        name: The observable.
        samples: Its value at each draw that has one.
        confidence: The level of every interval.
        draws: The drawn `inputs` by key, and the `method` that gave the values.
    """

    draws: Draws

    @classmethod
    def of(cls, draws: Draws) -> "Spread":
        """The law of these draws' values."""
        return cls(draws.name, draws.values, draws.confidence, draws)

    @property
    def unstable(self) -> int:
        """The number of draws that have no steady state. Every other figure leaves them out."""
        return self.draws.unstable

    @property
    def noise_share(self) -> float:
        """The share of the samples' variance that is the simulation's own noise. It is 0 for the other methods."""
        return min(float(self.draws.noise.mean() / self.samples.var(ddof=1)), 1.0) if self.draws.varies else 0.0

    @property
    def caveat(self) -> str | None:
        """None, or why not to trust this law."""
        caveats = [*self.draws.caveats, *self._widened()]
        return sentence(caveats) if caveats else None

    @property
    def mean(self) -> Estimate:
        """The mean over the inputs. Its interval holds the simulation's noise too."""
        return self._marked(super().mean, "the mean rests on a few extreme draws", [])

    def quantile(self, share: float) -> Estimate:
        """The value that the observable stays at or below, with this chance.

        Args:
            share: A number between 0 and 1, such as 0.95.

        Returns:
            The quantile, with an interval that lies between two of the samples.

        Raises:
            InputError: The share is not between 0 and 1.
        """
        return self._marked(super().quantile(share), "too few draws lie beyond this quantile", self._widened())

    def probability(self, *, above: float | None = None, below: float | None = None) -> Estimate:
        """The chance that the inputs put the observable in a range.

        Args:
            above: A number that the observable must strictly exceed.
            below: A number that it must stay strictly under.

        Returns:
            The share of such draws, with Wilson's interval.

        Raises:
            InputError: Neither bound is given, or one is not a number.
        """
        return self._marked(super().probability(above=above, below=below), "", self._widened())

    def _marked(self, estimate: Estimate, too_few: str, others: list[Caveat]) -> Estimate:
        """An outcome's estimate, with the caveats of draws in place of those of replicas."""
        is_few = any(caveat.kind is Kind.FEW_EVENTS for caveat in estimate.caveats)
        own = [*self.draws.caveats, *others, Caveat(Kind.FEW_POINTS, too_few, (MORE_POINTS,), is_few)]
        if not (own := [caveat for caveat in own if caveat.where]):
            return estimate.with_caveats([])
        return replace(estimate, caveat=sentence(own), marked=np.True_, caveats=tuple(own))

    def _widened(self) -> list[Caveat]:
        if self.noise_share <= NOISY:
            return []
        cause = f"{self.noise_share:.0%} of the variance is the simulation's own noise, so the range is too wide"
        return [Caveat(Kind.NOISE, cause, (FINER_PRECISION,))]

    def __repr__(self) -> str:
        low, high = (self.quantile(share).value for share in BAND_EDGES)
        about = f"mean {self.mean.value:.4g}, {BAND:.0%} between {low:.4g} and {high:.4g}"
        caveat = f". {self.caveat}" if self.caveat else ""
        return f"<Spread of {self.name} in {len(self.samples):,} draws: {about}{caveat}>"
