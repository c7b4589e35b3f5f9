"""What one case of the audit shows."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator
from typing import NamedTuple

#: An error over this many times the claimed one is wrong, and so is a 95% interval that holds less.
UNDERSTATED, LEAST_COVERAGE = 5, 0.8
#: Errors below this share of the spread count as rounding.
ROUNDING = 1e-6


class Outcome(NamedTuple):
    #: The true and the claimed error, as shares of the answer's spread.
    error: float
    claimed: float
    #: The share of true values inside the 95% intervals.
    coverage: float
    #: Whether the question has one answer, and the result is close to it.
    accurate: bool
    warnings: list[str]

    @property
    def wrong(self) -> bool:
        if self.error <= ROUNDING:
            return False
        return not self.error <= UNDERSTATED * self.claimed or self.coverage < LEAST_COVERAGE

    @property
    def good(self) -> bool:
        return self.accurate and not self.wrong

    @property
    def wrong_in_silence(self) -> bool:
        return self.wrong and not self.warnings

    @property
    def false_alarm(self) -> bool:
        return self.good and bool(self.warnings)


@contextlib.contextmanager
def listening() -> Iterator[list[str]]:
    """The warnings of a block, filled in at its end. A count of failed runs excuses nothing."""
    said: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        for category in (UserWarning, RuntimeWarning):
            warnings.simplefilter("always", category)
        yield said
    said += [str(item.message) for item in caught if "runs failed" not in str(item.message)]
