"""What a run says while it goes."""

import logging
import threading
import time
from collections.abc import Callable, Mapping

import numpy as np

from neural_enkf.runs.metrics import scored_stage

log = logging.getLogger(__name__)
QUIET_SECONDS = 10.0  # between two plain lines on the members
Bar = Callable[[float, str], None]  # is told the share that is done, and a line


def duration(seconds: float) -> str:
    size, unit = next(
        own for own in ((3600, "h"), (60, "min"), (1, "s")) if seconds >= 1.5 * own[0] or own[0] == 1
    )
    return f"{max(1, seconds / size):.{seconds < 10 * size and size > 1:d}f} {unit}"


def estimates(values: Mapping[str, np.ndarray]) -> str:
    each = [f"{name} {np.nanmean(own):.4g} +- {np.nanstd(own, ddof=1):.2g}" for name, own in values.items()]
    return "; " + ", ".join(each) if each else ""


def errors(by_stage: Mapping[str, Mapping[str, list[float]]]) -> str:
    """From each stage's scores."""
    parts = []
    for stage, scores in by_stage.items():
        own = {name: row for name, row in scores.items() if scored_stage(name) == stage and row[0] > 0}
        if own:
            shown = ", ".join(f"{name} {rmse:.3g} ({spread:.3g})" for name, (rmse, spread, *_) in own.items())
            parts.append(f"{stage} RMSE (spread) {shown}")
    return "; ".join(parts) or "RMSE not known"


class Progress:
    """Counts cycles, of which about `expected` are to be run. With no bar, it logs plain lines."""

    def __init__(self, expected: float, bar: Bar | None = None) -> None:
        self.expected, self.bar, self.label = expected, bar, ""
        self._done, self._skipped, self._lock = 0.0, 0, threading.Lock()
        self._began = self._spoke = time.monotonic()
        self._members = self._finished = 0

    def skip(self, cycles: int) -> None:
        """Those of an earlier try."""
        self._skipped += cycles

    def expect(self, cycles: int) -> None:
        """From now on."""
        self.expected = self._skipped + self._done + cycles

    def begin(self, members: int) -> None:
        if not self._done:
            self._began = time.monotonic()
        self._members, self._finished = members, 0
        self._show()

    def member_done(self) -> None:
        with self._lock:
            self._finished += 1
            self._done += 1 / self._members
            self._show()

    @property
    def left(self) -> str:
        """At the pace so far. A smoother may need more than was expected."""
        to_do = self.expected - self._skipped - self._done
        if not self._done or to_do < 1e-6:
            return ""
        return f"; about {duration((time.monotonic() - self._began) / self._done * to_do)} left"

    def _show(self) -> None:
        line = f"{self.label}: {self._finished} of {self._members} members done{self.left}"
        if self.bar:
            self.bar(min(1, (self._skipped + self._done) / self.expected), line)
        elif time.monotonic() - self._spoke > QUIET_SECONDS:
            self.say(line)

    def say(self, line: str) -> None:
        self._spoke = time.monotonic()
        log.info("%s", line)
