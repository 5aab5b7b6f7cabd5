"""From a tally to estimates with intervals."""

from functools import cached_property
from typing import Any

import numpy as np

from hetsim.core.caveats import Doubt
from hetsim.core.estimate import Estimate
from hetsim.core.reach import Reach
from hetsim.core.result import Result
from hetsim.core.system import Gauge, System
from hetsim.sim.planning.preparation import Preparation
from hetsim.sim.statistics import intervals
from hetsim.sim.statistics.intervals import ROUNDING
from hetsim.sim.statistics.tally import Tally
from hetsim.support.arrays import Array, widened


class Summary:
    """`variant` is "corrected" if the control variate lowered the per-object variance, and else "plain".

    `doubts` holds those about single observables, once `result` has been called.
    """

    def __init__(self, preparation: Preparation, tally: Tally, at_rest: bool) -> None:
        self.model, self.settings, self.tally = preparation.model, preparation.settings, tally
        self.t = intervals.critical_value(self.settings.confidence, tally.count - 1)
        self.at_rest = at_rest
        self.steady = self.settings.times is None
        self.saved: dict[str, float] = {}
        self.variant = self._better("x", "probabilities") if self.steady else "plain"
        self.variants: dict[str, str] = {}
        self.doubts: dict[str, list[Doubt]] = {}
        if self.steady:
            used = tally.means["plain/x"].shape[-1]
        else:
            seen = tally.totals["sum/heads"] if self.model.counts is None else tally.means["plain/x"]
            used = np.flatnonzero(seen.any(axis=(0, 1)))[-1] + 1
        self.system = self.model.system(max(int(used), len(self.model.states)))

    def result(self) -> Result:
        fields = self._steady_probabilities() if self.steady else self._transient_probabilities()
        observables = {name: self._observable(name, gauge) for name, gauge in self.system.gauges.items()}
        for name, (top, bottom) in self.model.ratios.items():
            if self.steady and observables[bottom].plain > 0:
                observables[name] = self._ratio(name, top, bottom)
        info = {"confidence": self.settings.confidence, "degrees_of_freedom": self.tally.count - 1}
        return Result.of(
            self.model, "simulation", observables=observables, times=self.settings.times, info=info, **fields
        )

    def _better(self, key: str, name: str) -> str:
        """The variant with the smaller variance. Notes the factor saved under `name`."""
        if f"corrected/{key}" not in self.tally.means:
            return "plain"
        plain, corrected = (self.tally.squares[f"{variant}/{key}"].sum() for variant in ("plain", "corrected"))
        if not (corrected < plain and plain > ROUNDING**2 * self.tally.count):
            return "plain"
        self.saved[name] = float(plain / max(corrected, plain * ROUNDING**2))
        return "corrected"

    def _fitted(self, values: Array, size: int | None = None) -> Array:
        size = size or self.system.states
        return widened(values, size)[..., :size]

    def _reaches(self, from_lowest: Array, to_highest: Array, plain_error: Array) -> tuple[Array, Array]:
        """How many standard errors an interval reaches down and up, for a plain estimate that lies so in its range."""
        inwards = intervals.skewed(self.t, intervals.events(np.minimum(from_lowest, to_highest), plain_error))
        near_lowest = from_lowest < to_highest
        return np.where(near_lowest, self.t, inwards), np.where(near_lowest, inwards, self.t)

    def _steady_probabilities(self) -> dict[str, Any]:
        plain, key = self._fitted(self.tally.means["plain/x"]), f"{self.variant}/x"
        x, error = plain, self._fitted(self.tally.variance(key))
        np.sqrt(error, out=error)
        if self.variant == "corrected":
            x = np.clip(self._fitted(self.tally.means[key]), 0, 1)
            x /= x.sum(axis=1, keepdims=True)
        observed = (plain > 0) & (plain < 1)
        below, above = self._reaches(plain, 1 - plain, np.sqrt(self._fitted(self.tally.variance("plain/x"))))
        low = np.maximum(x - below * error - ROUNDING, 0) * observed
        high = np.clip(x + above * error + ROUNDING, ~observed, 1)
        extra = {"plain": plain} if self.variant == "corrected" else {}
        return {"probabilities": x, "low": low, "high": high, "standard_error": error, "observed": observed, **extra}

    def _transient_probabilities(self) -> dict[str, Any]:
        count, single = self.tally.count, self.model.counts is None
        x = self._fitted(self.tally.totals["sum/heads"] / count if single else self.tally.means["plain/x"])
        low, high = intervals.wilson(np.clip(x, 0, 1), count, self.settings.confidence)
        if single:
            error = np.sqrt(x * (1 - x) / max(count - 1, 1))
        else:  # the objects of a class are not independent trials, so the spread is taken across replicas
            error = np.sqrt(self._fitted(self.tally.variance("plain/x")))
            below, above = self._reaches(x, 1 - x, error)
            low = np.where(error > 0, np.maximum(x - below * error, 0), low)
            high = np.where(error > 0, np.minimum(x + above * error, 1), high)
        return {"probabilities": x, "low": low, "high": high, "standard_error": error}

    def _observable(self, name: str, gauge: Gauge) -> Estimate:
        tally, entries = self.tally, len(gauge.table)
        plain_key = key = f"plain/value/{name}"
        if self.steady:
            self.variants[name] = "plain" if self.variant == "plain" else self._better(f"value/{name}", name)
            key = f"{self.variants[name]}/value/{name}"
        value, plain = self._fitted(tally.means[key], entries), self._fitted(tally.means[plain_key], entries)
        error = np.sqrt(self._fitted(tally.variance(key), entries))
        lowest, highest = self._range(gauge)
        rounding = ROUNDING * np.maximum(abs(lowest), abs(highest))
        value = np.clip(value, lowest - rounding, highest + rounding)
        plain_error = np.sqrt(self._fitted(tally.variance(plain_key), entries))
        below, above = self._reaches(plain - lowest, highest - plain, plain_error)
        low, high = value - below * error - rounding, value + above * error + rounding

        # A quantity that never varied has no spread to go by.
        still = (plain_error <= rounding) & (highest - lowest > rounding)
        extras: dict[str, Array] = {}
        if self.settings.times is None:
            if self._any_observed:  # then a constant inside its range is one that the jumps conserve
                still &= np.minimum(plain - lowest, highest - plain) <= 1e3 * rounding
            share, extras = 1.0, {"observed": ~still, "plain": plain}
        else:
            still &= self.settings.times[:, None] > 0
            share = intervals.unseen_share(tally.count, self.settings.confidence)
        low = np.where(still, value + share * (lowest - value), low)
        high = np.where(still, value + share * (highest - value), high)
        low, high = (np.clip(low, np.minimum(lowest, value), value), np.clip(high, value, np.maximum(highest, value)))
        events = intervals.events(np.minimum(plain - lowest, highest - plain), plain_error)
        few = (events < intervals.FEW_EVENTS) & (plain_error > rounding)
        remedy = "simulate for longer" if self.steady else "use more replicas"
        entry = (..., 0) if gauge.scalar else ...
        self.doubts[name] = [Doubt("it rests on few independent events", remedy, few[entry])]
        if self.steady and not self.at_rest:
            self.doubts[name].append(Doubt("it was never seen to change", remedy, still[entry]))
        parts = {"value": value, "low": low, "high": high, "standard_error": error, **extras}
        return Estimate(**{part: v[entry][()] for part, v in parts.items()})

    def _ratio(self, name: str, top: str, bottom: str) -> Estimate:
        variant, means = self.variants[top], self.tally.means
        keys = [f"{variant}/value/{top}", f"{variant}/value/{bottom}", f"{variant}/both/{name}"]
        over, under = (means[key][0] for key in keys[:2])
        first, second, third = (self.tally.variance(key)[0] for key in keys)
        low, high, error = intervals.ratio(over, under, (first, second, third), self.t)
        plain = means[f"plain/value/{top}"][0] / means[f"plain/value/{bottom}"][0]
        return Estimate(over / under, low, high, error, np.True_, plain)

    def _range(self, gauge: Gauge) -> tuple[Array, Array]:
        """Bounds on each entry of a gauge, from the states that each object can reach."""
        sketch, reachable = self._sketch
        values = np.where(reachable[:, :, None], sketch.coefficients(gauge), np.nan)
        ends = np.array([sketch.counts @ np.nanmin(values, axis=1), sketch.counts @ np.nanmax(values, axis=1)])
        powers = np.array([*ends, np.clip(0, *ends)]) ** gauge.power
        return powers.min(axis=0), powers.max(axis=0)

    @cached_property
    def _any_observed(self) -> bool:
        return bool(self.tally.squares["plain/x"].any())

    @cached_property
    def _sketch(self) -> tuple[System, Array]:
        """Merged rows keep the sum of each weight vector, and so the range of a gauge that has one vector."""
        system = self.system
        if all(len(gauge.weights) == 1 for gauge in system.gauges.values()) and system.rows * system.states**2 > 10_000:
            system = system.lumped(resolution=1e3)[0]
        reach = Reach.of(system)
        return system, reach.states[reach.kinds]
