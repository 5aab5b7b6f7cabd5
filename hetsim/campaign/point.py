"""One point of a campaign, and the names of the parts that hold its work."""

from dataclasses import dataclass, field
from typing import Any

from hetsim.core.results.result import SIMULATION


@dataclass
class Point:
    """One point of a study, once it has been checked.

    Attributes:
        key: The name under which the point's parts are stored. It is the fingerprint, unless an earlier release
            began the point under another name.
        values: The swept and the drawn keys, and their values here.
        replicas: The number of replicas of its simulation.
        description: The model in words.
        error_from_state: The per-object error sums over the states from this one on.
        methods: The methods to run.
        skipped: The reason for each method that will not run.
        fingerprint: Two points with the same one differ at most in their number of replicas. Formats 1 and 2 have none.
        sensitivity: A digest of the study's [sensitivity], if derivatives are to be taken here.
    """

    key: str
    values: dict[str, Any]
    replicas: int
    description: str
    error_from_state: int
    methods: list[str] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)
    fingerprint: str | None = None
    sensitivity: str | None = None

    @property
    def unstable(self) -> bool:
        """Whether this is a candidate or a draw that has no steady state. Nothing is run there."""
        return not self.methods

    def part(self, method: str) -> str:
        """The name of the part that holds a method's result."""
        return f"{self.key}.{method}" + (f".{self.replicas}" if method == SIMULATION else "")

    def failure_part(self, method: str) -> str:
        """The name of the part that holds the reason why a method failed."""
        return f"{self.key}.{method}-failed"

    @property
    def sensitivity_part(self) -> str:
        """The name of the part that holds the derivatives."""
        return f"{self.key}.sensitivity-{self.sensitivity}"

    @property
    def specification_part(self) -> str:
        """The name of the part that holds the model's specification."""
        return f"{self.key}.model"


def label(values: dict[str, Any]) -> str:
    """A point's swept values in words, such as "model.arrival_rate = 0.9"."""
    return ", ".join(f"{key} = {value}" for key, value in values.items())
