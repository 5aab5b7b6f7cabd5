"""A bound on the work that an optional computation may take.

Work is counted as in `work.py`, not in seconds, so that the outcome does not depend on the machine.
Only a caller that has a cap on its time anyway adds a deadline.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from hetsim.support.clock import work_clock
from hetsim.support.errors import SolverError
from hetsim.support.work import CALL


class BudgetSpentError(SolverError):
    """The work or the time that was allowed has been spent."""


@dataclass
class _Allowance:
    work: float
    deadline: float


_allowances: ContextVar[tuple[_Allowance, ...]] = ContextVar("allowances", default=())


@contextmanager
def work_budget(work: float, seconds: float = math.inf) -> Iterator[None]:
    """Inside, `spend` raises once this much is spent. An outer bound still holds."""
    with _allowing((*_allowances.get(), _Allowance(work, work_clock() + seconds))):
        yield


@contextmanager
def without_budget() -> Iterator[None]:
    """Lift every bound, for work that cannot be done without."""
    with _allowing(()):
        yield


@contextmanager
def _allowing(allowances: tuple[_Allowance, ...]) -> Iterator[None]:
    token = _allowances.set(allowances)
    try:
        yield
    finally:
        _allowances.reset(token)


def spend(entries: float) -> None:
    """Announce a piece of work before doing it."""
    for allowance in _allowances.get():
        allowance.work -= entries + CALL
        if allowance.work < 0 or (allowance.deadline < math.inf and work_clock() > allowance.deadline):
            raise BudgetSpentError("It would take too long.")
