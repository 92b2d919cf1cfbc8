"""What a run says while it goes."""

import logging
import threading
import time
from collections.abc import Callable, Collection, Mapping

import numpy as np

from neural_enkf.errors import Warn
from neural_enkf.runs.metrics import scored_stage

log = logging.getLogger(__name__)
QUIET_SECONDS = 10.0  # between two plain lines on the members
Bar = Callable[[float, str], None]  # is told the share that is done, and a line


def duration(seconds: float) -> str:
    """Word a time in the largest unit of which it has one and a half."""
    for size, unit in ((3600, "h"), (60, "min")):
        if seconds >= 1.5 * size:
            decimals = 1 if seconds < 10 * size else 0
            return f"{seconds / size:.{decimals}f} {unit}"
    return f"{max(1, seconds):.0f} s"


def word_estimates(values: Mapping[str, np.ndarray]) -> str:
    """Word each parameter's mean and spread over the members, to go on a line with."""
    each = [f"{name} {np.nanmean(row):.4g} +- {np.nanstd(row, ddof=1):.2g}" for name, row in values.items()]
    return "; " + ", ".join(each) if each else ""


def word_errors(by_stage: Mapping[str, Mapping[str, list[float]]]) -> str:
    """Word the RMSE and the spread of all that a cycle has scored, from each stage's scores."""
    parts = []
    for stage, table in by_stage.items():
        shown = []
        for name, (rmse, spread, *_) in table.items():
            if scored_stage(name) == stage and rmse > 0:
                shown.append(f"{name} {rmse:.3g} ({spread:.3g})")
        if shown:
            parts.append(f"{stage} RMSE (spread) {', '.join(shown)}")
    return "; ".join(parts) or "RMSE not known"


class Progress:
    """Counts the cycles that have been run, and tells the user.

    Args:
        expected: About how many cycles are to be run, with any reruns.
        bar: It shows the progress. With none, plain lines are logged.
        never_said: Warnings that end in one of these texts are dropped.

    Attributes:
        label: What is being run, such as "pass 2, cycle 3/8".
    """

    def __init__(self, expected: float, bar: Bar | None = None, never_said: Collection[str] = ()) -> None:
        self.expected = expected
        self.bar = bar
        self.label = ""
        self._never_said = tuple(never_said)
        self._warned: set[str] = set()
        self._cycles_done = 0.0
        self._cycles_skipped = 0
        self._members = 0
        self._members_done = 0
        self._began = time.monotonic()
        self._last_line = self._began
        self._lock = threading.Lock()

    def skip(self, cycles: int) -> None:
        """Count cycles that an earlier try has run."""
        self._cycles_skipped += cycles

    def expect(self, cycles: int) -> None:
        """Say how many cycles are to be run from now on."""
        self.expected = self._cycles_skipped + self._cycles_done + cycles

    def begin(self, members: int) -> None:
        """Begin a cycle of so many members."""
        if not self._cycles_done:
            self._began = time.monotonic()
        self._members = members
        self._members_done = 0
        self._show()

    def member_done(self) -> None:
        """Count one member. Any thread may call this."""
        with self._lock:
            self._members_done += 1
            self._cycles_done += 1 / self._members
            self._show()

    @property
    def time_left(self) -> str:
        """The time left at the pace so far, to end a line with. A smoother may need more."""
        to_do = self.expected - self._cycles_skipped - self._cycles_done
        if not self._cycles_done or to_do < 1e-6:
            return ""
        pace = (time.monotonic() - self._began) / self._cycles_done
        return f"; about {duration(pace * to_do)} left"

    def say(self, line: str) -> None:
        self._last_line = time.monotonic()
        log.info("%s", line)

    def warn_once(self, text: str, place: str = "") -> None:
        """Give a warning, unless it has been given for another `place` already."""
        if text not in self._warned and not text.endswith(self._never_said):
            self._warned.add(text)
            log.warning("%s%s", place, text)

    def warner(self, cycle: int) -> Warn:
        """Return a function that warns once, and names this cycle."""
        return lambda text: self.warn_once(text, f"cycle {cycle}: ")

    def _show(self) -> None:
        if not self.bar and time.monotonic() - self._last_line <= QUIET_SECONDS:
            return
        line = f"{self.label}: {self._members_done} of {self._members} members done{self.time_left}"
        if self.bar:
            self.bar(min(1, (self._cycles_skipped + self._cycles_done) / self.expected), line)
        else:
            self.say(line)
