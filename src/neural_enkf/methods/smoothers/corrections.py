"""Give each member a lag and a level of its own, so that the members' traces predict the readings.

Each member draws every term from its prior. The draw is then moved by the mean of that term, given what the
member and its draws leave of the readings. That makes it a draw from the posterior, as in a stochastic
ensemble Kalman filter.
"""

from dataclasses import replace

import numpy as np

from neural_enkf.methods.smoothers.discrepancy import LinearProblem, between_bins
from neural_enkf.methods.smoothers.error_terms import centred
from neural_enkf.methods.smoothers.protocol import SensorRecord
from neural_enkf.methods.smoothers.trace_shapes import read_at
from neural_enkf.methods.smoothers.variances import inverted
from neural_enkf.support.randomness import generator

LEAST_SHARE = 0.5  # of its least value, to which the level may lower a trace that is never negative


class Corrections:
    """The errors of the members of one pass.

    Args:
        problem: The error that was found.
        record: The readings.
        coordinates: The members' coordinates, with the shape (member, coordinate).
        predicted: Their plain traces in the used windows, with the shape (member, sensor, time).
        seed: Seeds the draws.
    """

    def __init__(
        self,
        problem: LinearProblem,
        record: SensorRecord,
        coordinates: np.ndarray,
        predicted: np.ndarray,
        seed: int,
    ) -> None:
        self.problem = problem
        self.record = record
        self.seed = seed
        self.members = len(coordinates)
        bins = problem.bins
        middles = bins.middles()
        times = problem.traces.shapes.times

        shocks = generator(seed, "noise of the cells").standard_normal((self.members, bins.sizes.size))
        drawn_errors = centred(shocks) * np.sqrt(problem.noise.diagonal())
        for index, weights in enumerate(problem.weights):
            drawn_errors += weights * self._drawn(index, middles)[:, bins.sensors, bins.numbers]

        # A member's fronts may be too far off to be compared with the readings. But their times are still
        # linear in the coordinates, so the straight lines give a first lag, at which the member is then read.
        self._errors = problem.innovation - coordinates @ problem.slopes - drawn_errors
        lag = self._sum_of(problem.acting_on("time"), self._pull(np.inf), middles)
        lagged = times + between_bins(lag, middles, times) * problem.traces.is_flow[:, None]
        at_lag = bins.means(read_at(np.nan_to_num(predicted), times, lagged))
        without_lag = at_lag - problem.slope * lag[:, bins.sensors, bins.numbers]
        self._errors = bins.means(problem.traces.fit.readings.values) - without_lag - drawn_errors

    def applied_to(self, predicted: np.ndarray, known_until: float = np.inf) -> np.ndarray:
        """Return the members' traces with their errors.

        Args:
            predicted: The plain traces (member, sensor, time), from the record's start to any time. A member
                that was lost has NaN.
            known_until: The errors are found from the readings up to this time.
        """
        problem = self.problem
        readings = self.record.readings.at(slice(predicted.shape[-1]))
        times = self.record.shares_of(readings.times)
        is_flow = ~self.record.is_arrival[:, None]
        shapes = replace(problem.traces.shapes, values=np.where(is_flow, predicted, 0), times=times)
        pull = self._pull(known_until)
        middles = problem.bins.middles(until=times[-1])
        lag = between_bins(self._sum_of(problem.acting_on("time"), pull, middles), middles, times)

        def lagged(values: np.ndarray) -> np.ndarray:
            return read_at(values, times, times + lag)

        def error_of(target: str) -> np.ndarray:
            error = np.zeros(predicted.shape)
            for index in problem.acting_on(target):
                function = between_bins(self._sum_of([index], pull, middles), middles, times)
                error += function * lagged(getattr(shapes, problem.terms[index].feature))
            return error

        least, most = shapes.extremes_nearby()
        corrected = np.clip(lagged(shapes.values) + error_of("fronts"), lagged(least), lagged(most))
        lowest = shapes.values.min(axis=-1, keepdims=True)
        floor = np.where(lowest >= 0, LEAST_SHARE * lowest, -np.inf)
        corrected = np.maximum(corrected + error_of("level"), floor) + error_of("sensor")
        return np.where(is_flow, corrected, predicted) + self._scatter(readings.sigma)

    def _pull(self, known_until: float) -> np.ndarray:
        """Return the members' errors in the known cells, times the inverse of their covariance."""
        bins = self.problem.bins
        ends = (bins.numbers + 1) / bins.count
        known = np.flatnonzero(ends <= self.record.shares_of(np.array(known_until)) + 1e-9)
        pull = np.zeros_like(self._errors)
        if known.size:
            precision, _ = inverted(self.problem.covariance[np.ix_(known, known)])
            pull[:, known] = self._errors[:, known] @ precision
        return pull

    def _sum_of(self, terms: list[int], pull: np.ndarray, middles: np.ndarray) -> np.ndarray:
        """Return the sum (member, sensor, bin) of some terms' functions, as draws from their posterior."""
        total = np.zeros((self.members, len(self.record.sensor_names), middles.size))
        for index in terms:
            total += self._drawn(index, middles) + self.problem.explained_by(index, pull, middles)
        return total

    def _drawn(self, index: int, middles: np.ndarray) -> np.ndarray:
        """Return draws (member, sensor, bin) of one term's function from its prior."""
        term = self.problem.terms[index]
        draws = []
        for sensor, variance in enumerate(self.problem.variances[index]):
            random = generator(self.seed, term.name, member=0 if term.is_shared else sensor)
            draws.append(np.sqrt(variance) * term.drawn(middles, self.members, random))
        return np.stack(draws, axis=1)

    def _scatter(self, sigma: np.ndarray) -> np.ndarray | float:
        """Return draws of the error that lone readings show beyond their sigma (sensor, time)."""
        if not self.problem.scatter:
            return 0.0
        counts = np.count_nonzero(~np.isnan(sigma[:, self.record.used]), axis=1)  # a withheld sensor's too
        is_lone = counts < self.problem.settings.fewest_for_shapes
        scatter = np.zeros((self.members, *sigma.shape))
        for sensor in np.flatnonzero(is_lone).tolist():
            random = generator(self.seed, "scatter", member=sensor)
            draws = centred(random.standard_normal((sigma.shape[1], self.members)).T)
            scatter[:, sensor] = np.sqrt(self.problem.scatter) * np.nan_to_num(sigma[sensor]) * draws
        return scatter
