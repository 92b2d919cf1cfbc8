"""A smoother's passes so far, in coordinates that are standard normal under the prior.

A member's coordinates are the scores of its parameters. With no more members than parameters, they are the
components of those scores along the directions in which the prior's draws differ.
"""

from dataclasses import replace

import numpy as np

from neural_enkf.errors import InputError
from neural_enkf.methods.smoothers.protocol import Attempt, Pass, Simulator
from neural_enkf.methods.smoothers.regression import Posterior, Regression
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
        last: The newest pass that has not been taken back.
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
        self._before = self.first

    def leave_out(self, unwanted: np.ndarray) -> None:
        """Use none of the marked readings (sensor, time) from here on."""
        self.record = replace(self.record, readings=self.record.readings.without(unwanted))

    def require_readings(self) -> None:
        """Refuse a record with nothing to use."""
        if not self.record.readings.present.any():
            start = self.record.borders[0]
            raise InputError(f"{self.record.source}: no usable reading is between {start:g} and the end")

    def coordinates(self, done: Pass) -> np.ndarray:
        """Return the coordinates (member, coordinate) of a pass's members."""
        return (done.scores - self._centre) @ self._axes.T

    def moments_of_scores(self, posterior: Posterior) -> np.ndarray:
        """Return the mean and the spread (2, parameter) of the scores, under a posterior."""
        spread = np.linalg.norm(posterior.root @ self._axes, axis=0)
        return np.array([self._scores_at(posterior.mean), spread])

    @property
    def passes_left(self) -> float:
        """How many more passes the budget allows."""
        return self.simulator.windows_left / self.record.used_windows

    def rerun(self, coordinates: np.ndarray) -> None:
        """Run a pass with the last one's members at new coordinates."""
        self.rerun_scores(self._scores_at(coordinates))

    def rerun_scores(self, scores: np.ndarray) -> None:
        """Do the same from scores (member, parameter), which may leave the span of the prior's draws."""
        self._note(self.simulator.rerun(scores))

    def try_rerun(self, coordinates: np.ndarray) -> bool:
        """Do as `rerun`, but return False if the model fails there. The last pass then stays."""
        done = self.simulator.try_rerun(self._scores_at(coordinates))
        self._note(done)
        return done is not None

    def take_back(self) -> None:
        """Go back to the pass before the last."""
        self.simulator.take_back()
        self.last = self._before

    def _scores_at(self, coordinates: np.ndarray) -> np.ndarray:
        return self._centre + coordinates @ self._axes

    def _note(self, done: Pass | None) -> None:
        self.count += 1
        if done:
            self._before = self.last
            self.last = done
            self.tell()

    def fit(self, done: Pass) -> TraceFit:
        """Return a pass's fit to the used readings."""
        return self._fit(self.record.used, done.predicted, done.interpolation_error)

    @property
    def last_fit(self) -> TraceFit:
        """The last pass's fit."""
        return self.fit(self.last)

    def window_fit(self, attempt: Attempt, window: int) -> TraceFit:
        """Return the fit of one attempt at a window to that window's readings."""
        return self._fit(self.record.span(window, window), attempt.predicted, attempt.interpolation_error)

    def _fit(self, times: slice, predicted: np.ndarray, interpolation_error: np.ndarray) -> TraceFit:
        return TraceFit(
            self.record.readings.at(times),
            predicted,
            interpolation_error,
            self.criteria,
            self.regression,
        )

    def tell(self) -> None:
        """Tell the user how far the last pass is from the readings."""
        misfit = self.last_fit.misfit_in_sigmas
        self.simulator.tell(f"pass {self.count}: the members miss the readings by {misfit:.3g} sigmas")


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
