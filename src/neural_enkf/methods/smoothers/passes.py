"""A smoother's passes so far, in coordinates that are standard normal under the prior.

A member's coordinates are the scores of its parameters. With no more members than parameters, they are the
components of those scores along the directions in which the prior's draws differ.
"""

from dataclasses import replace

import numpy as np

from neural_enkf.errors import InputError
from neural_enkf.methods.smoothers.protocol import Attempt, Pass, Simulator
from neural_enkf.methods.smoothers.regression import Regression
from neural_enkf.methods.smoothers.trace_fit import FitCriteria, TraceFit


class Passes:
    """Runs the prior's pass at once, and further ones on demand.

    Args:
        simulator: It runs the members.
        criteria: They are handed to each fit.
        regression: It is handed to each fit.

    Attributes:
        record: The readings.
        first: The prior's pass.
        last: The newest pass.
        count: How many passes have been run.
    """

    def __init__(self, simulator: Simulator, criteria: FitCriteria, regression: Regression) -> None:
        self.simulator = simulator
        self.criteria = criteria
        self.regression = regression
        self.record, self.first = simulator.start()
        self.last = self.first
        self.count = 1
        self._centre, self._axes = _span_of(simulator.prior_scores)
        self._last_fit: TraceFit | None = None

    def leave_out(self, unwanted: np.ndarray) -> None:
        """Use none of the marked readings (sensor, time) from here on."""
        self.record = replace(self.record, readings=self.record.readings.without(unwanted))
        self._last_fit = None

    def require_readings(self) -> None:
        """Refuse a record with nothing to use."""
        if not self.record.readings.present.any():
            start = self.record.borders[0]
            raise InputError(f"{self.record.source}: no usable reading is between {start:g} and the end")

    def coordinates(self, done: Pass) -> np.ndarray:
        """Return the coordinates (member, coordinate) of a pass's members."""
        return (done.scores - self._centre) @ self._axes.T

    def rerun(self, coordinates: np.ndarray, windows: int) -> None:
        """Run a pass through the first `windows`, with the last pass's members at new coordinates."""
        self.rerun_scores(self._centre + coordinates @ self._axes, windows)

    def rerun_scores(self, scores: np.ndarray, windows: int) -> None:
        """Do the same from scores (member, parameter), which may leave the span of the prior's draws."""
        self.last = self.simulator.rerun(scores, windows)
        self.count += 1
        self._last_fit = None
        self.tell()

    def fit(self, done: Pass, windows: int) -> TraceFit:
        """Return a pass's fit to the readings of the first `windows`."""
        times = self.record.span(1, windows)
        return self._fit(times, done.predicted[..., times], done.interpolation_error[:, times])

    @property
    def last_fit(self) -> TraceFit:
        """The last pass's fit to the readings of all windows that it went through."""
        if self._last_fit is None:
            self._last_fit = self.fit(self.last, self.last.windows)
        return self._last_fit

    def window_fit(self, attempt: Attempt, window: int) -> TraceFit:
        """Return the fit of one attempt at a window to that window's readings."""
        return self._fit(self.record.span(window, window), attempt.predicted, attempt.interpolation_error)

    def _fit(self, times: slice, predicted: np.ndarray, interpolation_error: np.ndarray) -> TraceFit:
        return TraceFit(
            self.record.readings.at(times),
            predicted,
            interpolation_error,
            self.record.entries_per_window,
            self.criteria,
            self.regression,
        )

    def tell(self) -> None:
        """Tell the user how far the last pass is from the readings."""
        title = f"pass {self.count}"
        if self.last.windows < self.record.used_windows:
            title += f", up to {self.record.borders[self.last.windows]:g}"
        misfit = self.last_fit.misfit_in_sigmas
        self.simulator.tell(f"{title}: the members miss the readings by {misfit:.3g} sigmas")


def _span_of(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the centre and the axes (coordinate, parameter) of the space in which the scores may move.

    With no more members than parameters, that is the span of the prior's draws.
    """
    members, parameters = scores.shape
    if members > parameters:
        return np.zeros(parameters), np.eye(parameters)
    centre = scores.mean(axis=0)
    _, _, axes = np.linalg.svd(scores - centre, full_matrices=False)
    return centre, axes[: members - 1]
