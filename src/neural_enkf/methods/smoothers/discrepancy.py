"""The error of a model at the sensors, found together with its parameters, as in docs/smoother.md.

With z the parameters' coordinates and h the model's trace, a sensor reads

    y(t) = h(t + lag(t); z) + level(t) + noise.

The lag and the level are sums of the terms in `error_terms`. The trace is taken to be linear in z and in
small changes of the lag, so that all is Gaussian. The idea of such a *discrepancy* is that of Kennedy and
O'Hagan, Bayesian calibration of computer models, J. R. Statist. Soc. B 63 (2001).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import make_interp_spline

from neural_enkf.methods.smoothers.bins import Bins
from neural_enkf.methods.smoothers.error_terms import TERMS, Term
from neural_enkf.methods.smoothers.protocol import SensorRecord
from neural_enkf.methods.smoothers.regression import Posterior, posterior_of
from neural_enkf.methods.smoothers.trace_fit import TraceFit
from neural_enkf.methods.smoothers.trace_shapes import TraceShapes, front_width, read_at
from neural_enkf.methods.smoothers.variances import Part, deviance, inverted, most_likely, total_covariance


@dataclass(frozen=True)
class Discrepancy:
    """Finds the lag and the level.

    Attributes:
        terms: The terms of the error.
        most_cells: The sensors share so many bins. With more sensors than that, only some are looked at.
        coarsenings: The lag is found with bins that are so many times as long, in turn. A lag that is
            longer than a bin is not linear, so the long bins come first.
        steps: The steps of each search for the most likely variances.
        fewest_for_shapes: With fewer times, a trace shows no front and no lag, nor how loud its noise is.
        widest_front: A front is no wider than this share of the record.
        least_motion: A trace whose range is below so many sigmas shows only rounding, and no front.
        least_noise: A sensor's noise has at least this share of the variance that its sigma says.
    """

    terms: tuple[Term, ...] = TERMS
    most_cells: int = 240
    coarsenings: tuple[int, ...] = (8, 4, 2, 1)
    steps: int = 5
    fewest_for_shapes: int = 10
    widest_front: float = 0.03
    least_motion: float = 0.01
    least_noise: float = 0.2

    def found_in(self, record: SensorRecord, fit: TraceFit, coordinates: np.ndarray) -> "LinearProblem":
        """Return the problem of finding z, with the most likely error.

        Args:
            record: The readings' windows and sensors.
            fit: A pass through all used readings. Its members must be close to each other.
            coordinates: Those of its members, with the shape (member, coordinate).
        """
        traces = self._linear_traces(record, fit, coordinates)
        sensors = int(np.sum(traces.present.any(axis=1) & traces.is_flow))  # an arrival takes but one cell
        most_bins = self.most_cells // max(1, sensors)
        lag = np.zeros(traces.present.shape)
        for coarsening in self.coarsenings:
            bins = Bins(traces.shapes.times, traces.present, max(1, most_bins // coarsening))
            problem = LinearProblem(self, traces, bins, lag)
            lag = problem.lag() * traces.is_flow[:, None]
        return problem

    def _linear_traces(self, record: SensorRecord, fit: TraceFit, coordinates: np.ndarray) -> "LinearTraces":
        members, size = coordinates.shape
        predicted = np.nan_to_num(fit.predicted)  # the trace of an arrival has a single entry
        centre = coordinates.mean(axis=0)
        mean = predicted.mean(axis=0)
        slopes = np.tensordot(np.linalg.pinv(coordinates - centre, rcond=1e-10), predicted - mean, 1)
        residuals = predicted - mean - np.tensordot(coordinates - centre, slopes, 1)
        residual_variance = np.sum(residuals**2, axis=0) / max(1, members - 1 - size)

        present = fit.present.copy()
        read = np.flatnonzero(present.any(axis=1))
        looked_at = read[:: int(np.ceil(read.size / self.most_cells))]
        present[np.setdiff1d(read, looked_at)] = False

        times = record.shares_of(fit.readings.times)
        flows = np.where(record.is_arrival[:, None], 0, mean)
        sigma = np.fmax.reduce(fit.readings.sigma, axis=1, initial=0)
        width = 0.0
        step = 1.0
        if times.size >= self.fewest_for_shapes:
            step = float(np.median(np.diff(times)))
            moves = present.any(axis=1) & (np.ptp(flows, axis=1) > self.least_motion * sigma)
            width = max(step, min(front_width(flows[moves], times), self.widest_front))
        scale = np.maximum(np.ptp(flows, axis=1), np.where(record.is_arrival, 0, sigma))
        shapes = TraceShapes(flows, times, width, step, scale[:, None])
        return LinearTraces(fit, present, ~record.is_arrival, centre, mean, slopes, residual_variance, shapes)


@dataclass(frozen=True)
class LinearTraces:
    """A pass's traces as a linear function of the coordinates. The arrays end in (sensor, time).

    Attributes:
        fit: The pass, with the readings.
        present: Marks the readings that are looked at.
        is_flow: Marks the sensors that read a trace, and not a time of arrival. Only those have a lag.
        centre: The members' mean coordinates.
        mean: Their mean traces.
        slopes: The derivatives of those by each coordinate.
        residual_variance: The variance of what the straight lines leave over.
        shapes: The features of the mean traces. They are 0 for a time of arrival.
    """

    fit: TraceFit
    present: np.ndarray
    is_flow: np.ndarray
    centre: np.ndarray
    mean: np.ndarray
    slopes: np.ndarray
    residual_variance: np.ndarray
    shapes: TraceShapes


class LinearProblem:
    """The cells' readings as innovation = slopes' z + errors, with the errors' most likely covariance.

    Args:
        settings: The terms, and how their variances are found.
        traces: The model's traces.
        bins: The cells.
        lag: The lag (sensor, time) around which the problem is linear.

    Attributes:
        slopes: They have the shape (coordinate, cell).
        innovation: The readings less the model's values at z = 0 and no lag, for each cell.
        slope: The model's mean rate of change in each cell.
        weights: For each term, the mean of its feature in each cell.
        noise: The covariance of the errors that are independent from cell to cell.
        covariance: That of all errors.
    """

    def __init__(self, settings: Discrepancy, traces: LinearTraces, bins: Bins, lag: np.ndarray) -> None:
        self.settings = settings
        self.terms = settings.terms
        self.traces = traces
        self.bins = bins
        times = traces.shapes.times
        lagged = times + lag

        def in_cells(values: np.ndarray) -> np.ndarray:
            return bins.means(read_at(values, times, lagged))

        is_inside = (lagged >= times[0]) & (lagged <= times[-1])  # beyond its ends a trace stands still
        slope = is_inside * read_at(traces.shapes.slope, times, lagged)
        self.slope = bins.means(slope)
        self.weights = [
            self.slope if term.acts_on == "time" else in_cells(getattr(traces.shapes, term.feature))
            for term in self.terms
        ]
        self.slopes = in_cells(traces.slopes)
        at_centre = in_cells(traces.mean) - bins.means(slope * lag)
        self.innovation = bins.means(traces.fit.readings.values) - at_centre + traces.centre @ self.slopes

        self._declared = bins.means(traces.fit.sigma**2) / bins.sizes
        is_long = (traces.present.sum(axis=1) >= settings.fewest_for_shapes)[bins.sensors]
        least = np.where(is_long, settings.least_noise, 1) * self._declared
        self._least_noise = np.diag(least + in_cells(traces.residual_variance))
        self._known = self._least_noise + self.slopes.T @ self.slopes

        # A long trace shows its own noise. Short ones, such as arrivals, can only show a scatter together.
        sensor_count = len(traces.present)
        self._loudness = Part(np.diag(is_long * self._declared), bins.sensors, np.ones(sensor_count))
        scatter = Part(np.diag(~is_long * self._declared), np.zeros_like(bins.sensors), np.ones(1))
        first_parts = [*map(self._part, self.terms, self.weights), self._loudness, scatter]
        *self._parts, loudness, scatter = most_likely(
            self.innovation, self._known, first_parts, settings.steps
        )
        self.scatter = float(scatter.variances[0]) if scatter.pattern.any() else 0.0
        self.noise = total_covariance(self._least_noise, [loudness, scatter])
        self.covariance = total_covariance(self.noise, self._parts)

    def _part(self, term: Term, weights: np.ndarray) -> Part:
        bins = self.bins
        middles = bins.middles()
        in_time = term.covariance(middles, middles)[np.ix_(bins.numbers, bins.numbers)]
        pattern = np.outer(weights, weights) * in_time
        if not term.is_shared:
            pattern *= bins.sensors[:, None] == bins.sensors
        if term.acts_on == "sensor":
            return Part(pattern, bins.sensors, np.full(len(self.traces.present), term.first_variance))
        return Part(pattern, np.zeros_like(bins.sensors), np.array([term.first_variance]))

    @cached_property
    def variances(self) -> np.ndarray:
        """Each term's variance (term, sensor). A sensor that is not used gets the others' lower median."""
        is_used = self.traces.present.any(axis=1)
        is_typical = is_used & self.traces.is_flow
        variances = np.empty((len(self.terms), is_used.size))
        for row, part in zip(variances, self._parts, strict=True):
            row[:] = part.variances
            if is_typical.any():
                row[~is_used] = np.quantile(row[is_typical], 0.5, method="lower")
        return variances

    @cached_property
    def evidence(self) -> float:
        """By how much the terms lower -2 log likelihood, against noise alone.

        The prior is moved to the members' mean for this, so that a prior that is far off is no model error.
        """
        errors = self.innovation - self.traces.centre @ self.slopes
        loudness = most_likely(errors, self._known, [self._loudness], self.settings.steps)
        with_noise = deviance(errors, total_covariance(self._known, loudness))
        return with_noise - deviance(errors, self.covariance + self.slopes.T @ self.slopes)

    def cost(self, weight: float) -> float:
        """Return -2 log posterior of the members' mean, if the likelihood has the exponent `weight`."""
        centre = self.traces.centre
        return weight * deviance(self.innovation - centre @ self.slopes, self.covariance) + centre @ centre

    def posterior(self, weight: float = 1.0, cells: np.ndarray | None = None) -> Posterior:
        """Return the posterior of z, if the likelihood of the marked cells has the exponent `weight`."""
        chosen = np.arange(self.innovation.size) if cells is None else np.flatnonzero(cells)
        precision, _ = inverted(self.covariance[np.ix_(chosen, chosen)])
        columns = np.vstack([self.innovation, self.slopes])[:, chosen]
        return posterior_of(weight * columns @ precision @ columns.T)

    def noise_posterior(self) -> Posterior:
        """Return the posterior of z that the sensors' sigmas alone would give."""
        columns = np.vstack([self.innovation, self.slopes])
        return posterior_of(columns / self._declared @ columns.T)

    def lag(self) -> np.ndarray:
        """Return the most likely lag (sensor, time)."""
        precision, _ = inverted(self.covariance + self.slopes.T @ self.slopes)
        pull = precision @ self.innovation
        middles = self.bins.middles()
        lag = np.zeros((len(self.traces.present), middles.size))
        for index in self.acting_on("time"):
            lag += self.explained_by(index, pull, middles)
        return between_bins(lag, middles, self.traces.shapes.times)

    def acting_on(self, target: str) -> list[int]:
        """Return the places of the terms whose `acts_on` is the `target`."""
        return [index for index, term in enumerate(self.terms) if term.acts_on == target]

    def explained_by(self, index: int, pull: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return the mean (..., sensor, time) of one term's function, given errors e in the cells.

        Args:
            index: The term's place among the terms.
            pull: The inverse of the errors' covariance times e, with the shape (..., cell).
            times: The times at which the function is wanted.
        """
        term = self.terms[index]
        bins = self.bins
        in_bins = np.zeros((*pull.shape[:-1], len(self.traces.present), bins.count))
        in_bins[..., bins.sensors, bins.numbers] = pull * self.weights[index]
        if term.is_shared:
            in_bins = in_bins.sum(axis=-2, keepdims=True)
        return self.variances[index, :, None] * (in_bins @ term.covariance(bins.middles(), times))


def between_bins(values: np.ndarray, middles: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Interpolate values (..., bin) at the bins' middles linearly to other times."""
    if middles.size == 1:
        return np.repeat(values, times.size, axis=-1)
    return make_interp_spline(middles, values, k=1, axis=-1)(times.clip(middles[0], middles[-1]))
