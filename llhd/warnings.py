"""llhd's warnings, with a class for each cause, so that a filter need not match their text."""

from __future__ import annotations

import sys
import warnings
from types import FrameType

__all__ = [
    "AccuracyWarning",
    "CalibrationWarning",
    "DesignWarning",
    "ExtrapolationWarning",
    "FailedRunsWarning",
    "FallbackWarning",
    "GuessedEncodingWarning",
    "NotConvergedWarning",
    "OutOfBoundsWarning",
    "ProblemWarning",
    "SuspectValueWarning",
    "TableWarning",
    "TrainingWarning",
    "UnmatchedRunsWarning",
]


class DesignWarning(UserWarning):
    """A design, or a set of runs, is too small or too uneven for its purpose."""


class FailedRunsWarning(UserWarning):
    """Some runs have no output, and are left out."""


class SuspectValueWarning(UserWarning):
    """An output such as −9999 may mark a failed run, but is taken for a result."""


class AccuracyWarning(UserWarning):
    """An emulator, or an answer from it, may be less accurate than it says."""


class ExtrapolationWarning(UserWarning):
    """Points lie where a model has no runs, or where an equation was not solved."""


class OutOfBoundsWarning(ExtrapolationWarning):
    """Points lie outside the bounds of the inputs."""


class ProblemWarning(UserWarning):
    """A problem may not be the one that was meant, or differs from that of given weights."""


class TableWarning(UserWarning):
    """A part of a table was guessed, skipped or read in a way that may not be meant."""


class GuessedEncodingWarning(TableWarning):
    """A text file is not Unicode, so its encoding was guessed."""


class UnmatchedRunsWarning(TableWarning):
    """No row of a table of results is a run of the plan."""


class FallbackWarning(RuntimeWarning):
    """A fused kernel cannot run, so slower tensor operations take its place."""


class TrainingWarning(RuntimeWarning):
    """Training stopped early, or its result should not be trusted."""


class NotConvergedWarning(TrainingWarning):
    """A solution's estimated error is above the tolerance."""


class CalibrationWarning(RuntimeWarning):
    """A posterior or a plausible region should not be taken at face value."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the line that called llhd, however many frames of llhd or torch lie between."""
    level = 2
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and _package_of(frame) in ("llhd", "torch", "gpytorch", "contextlib"):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def _package_of(frame: FrameType) -> str:
    return frame.f_globals.get("__name__", "").partition(".")[0]
