"""What the sensors read at single points of the parameters, and its derivatives by finite differences."""

import logging
from dataclasses import dataclass

import numpy as np

from neural_enkf.methods.smoothers.protocol import Simulator

log = logging.getLogger(__name__)


class OutOfRuns(Exception):
    """The points that were asked for would take more solver runs than are allowed."""


@dataclass(frozen=True)
class Differences:
    """The steps of the finite differences, in standard deviations of the prior.

    Attributes:
        step: The usual step. One near the square root of the machine's precision, as is scipy's default,
            would see only the rounding of float32 states, and the ripples of a front that crosses a grid.
        growth: A step that changes no reading is tried again, so many times as long. An edge that is
            sampled at the cells' centres, for one, does not move until it passes the next of them.
        longest_step: A step grows to no more than this.
    """

    step: float = 0.02
    growth: float = 7.0
    longest_step: float = 1.0


class PointModel:
    """The readings as a function of the parameters' scores. No point is run twice.

    Args:
        simulator: It runs the points.
        present: Marks the entries (sensor, time) that have a reading.
        differences: The steps to take.
    """

    def __init__(self, simulator: Simulator, present: np.ndarray, differences: Differences) -> None:
        self.simulator = simulator
        self.present = present
        self.differences = differences
        self._steps = np.full(simulator.prior_scores.shape[1], differences.step)
        self._predicted: dict[bytes, np.ndarray] = {}
        self._interpolation_errors: dict[bytes, np.ndarray] = {}
        self._reserve = 0.0

    def allow(self, runs: float) -> None:
        """Allow so many more runs. Any call that would need more raises OutOfRuns."""
        self._reserve = self.simulator.points_left - runs

    def predicted(self, scores: np.ndarray) -> np.ndarray:
        """Return what the sensors read (reading,) at one point, which is NaN if its run fails."""
        return self._run(scores[None])[0]

    def interpolation_error(self, scores: np.ndarray) -> np.ndarray:
        """Return the error (sensor, time) of reading the traces at a point that has been run."""
        return self._interpolation_errors[scores.tobytes()]

    def slopes(self, scores: np.ndarray, is_central: bool) -> np.ndarray:
        """Return the derivatives (reading, parameter) at a point whose own run has not failed."""
        slopes = self._quotients(scores, np.arange(scores.size), is_central)
        while True:
            longer_steps = self.differences.growth * self._steps
            is_retried = ~slopes.any(axis=1) & (longer_steps <= self.differences.longest_step)
            if not is_retried.any():
                return np.nan_to_num(slopes).T
            self._steps[is_retried] = longer_steps[is_retried]
            slopes[is_retried] = self._quotients(scores, np.flatnonzero(is_retried), is_central)

    def _quotients(self, scores: np.ndarray, parameters: np.ndarray, is_central: bool) -> np.ndarray:
        """Return difference quotients (parameter, reading). If one side fails, the other one serves."""
        centre = self.predicted(scores)
        moves = np.diag(self._steps)[parameters]
        steps = self._steps[parameters, None]
        forward = (self._run(scores + moves) - centre) / steps
        needs_backward = np.isnan(forward).any(axis=1) | is_central
        backward = forward.copy()
        backward[needs_backward] = (centre - self._run(scores - moves[needs_backward])) / steps[
            needs_backward
        ]

        forward = np.where(np.isnan(forward), backward, forward)
        backward = np.where(np.isnan(backward), forward, backward)
        if np.isnan(forward).any():
            log.warning("the model failed on both sides of a point, so a column of the Jacobian there is 0")
        return (forward + backward) / 2

    def _run(self, points: np.ndarray) -> np.ndarray:
        """Return what the sensors read (point, reading), and run the points that are new side by side."""
        new = [point for point in points if point.tobytes() not in self._predicted]
        if new:
            if len(new) > self.simulator.points_left - self._reserve + 1e-6:
                raise OutOfRuns
            predicted, interpolation_error = self.simulator.run_points(np.array(new))
            for point, traces in zip(new, predicted, strict=True):
                values = traces[self.present]
                has_failed = not np.isfinite(values).all()
                self._predicted[point.tobytes()] = np.full(values.size, np.nan) if has_failed else values
                self._interpolation_errors[point.tobytes()] = interpolation_error
        rows = [self._predicted[point.tobytes()] for point in points]
        return np.reshape(rows, (len(points), np.count_nonzero(self.present)))
