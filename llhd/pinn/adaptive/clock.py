"""Turning the seconds that a ``time_limit`` has left into counted work, at this machine's pace."""

from __future__ import annotations

import time


class Clock:
    """Work is counted at a stated rate, and a faster machine would otherwise stop early."""

    def __init__(self, deadline: float | None) -> None:
        """``deadline`` is a reading of ``time.monotonic``, or None if there is no time limit."""
        self.deadline = deadline
        self.began = time.monotonic()
        self.work = 0.0

    def add(self, work: float) -> None:
        self.work += work

    def work_left(self) -> float:
        """The work that fits into the time that is left. Without a time limit it is 0."""
        now = time.monotonic()
        if self.deadline is None or now <= self.began:
            return 0.0
        return self.work * max(0.0, self.deadline - now) / (now - self.began)
