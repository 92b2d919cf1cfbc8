"""How an ensemble's traces stand to the readings. Nothing here needs the truth."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from neural_enkf.methods.smoothers.regression import Posterior, Regression
from neural_enkf.sensors.traces import TraceReadings

MEDIAN_DEVIATION = 0.6745  # of a standard normal


@dataclass(frozen=True)
class FitCriteria:
    """When members count as explaining the readings. Variances are in units of a reading's own.

    Attributes:
        tolerance: A smaller mean squared misfit beyond the noise is no reason to doubt the model.
        standard_errors: Nor is one within so many standard errors of the noise's mean square.
        enclosing_spreads: A squared error of up to so many times the members' variance is within the spread.
        loud: Noise of a larger variance than this shows that the declared sigma is too small.
        quiet: Noise of a smaller variance than this shows that sigma stands for a slow error.
        fewest_for_noise: The fewest readings of a sensor from which its noise is estimated.
    """

    tolerance: float = 0.5
    standard_errors: float = 4
    enclosing_spreads: float = 2
    loud: float = 2
    quiet: float = 0.3
    fewest_for_noise: int = 20


class _Variances(NamedTuple):
    """Three variances for each reading, or their means over some readings."""

    error: np.ndarray  # the squared error of the members' mean
    spread: np.ndarray  # the members' variance
    noise: np.ndarray


@dataclass(frozen=True)
class TraceFit:
    """The members' traces beside the readings. Its variances are in units of a single reading's.

    Attributes:
        readings: Only those that are used.
        predicted: What the members read, with the shape (member, sensor, time).
        interpolation_error: The error of that, with the shape (sensor, time).
        criteria: They decide whether the members explain the readings.
        regression: It turns the fit into an update.
    """

    readings: TraceReadings
    predicted: np.ndarray
    interpolation_error: np.ndarray
    criteria: FitCriteria = field(default_factory=FitCriteria)
    regression: Regression = field(default_factory=Regression)

    @cached_property
    def present(self) -> np.ndarray:
        """Which entries (sensor, time) have a reading."""
        return self.readings.present

    @property
    def sigma(self) -> np.ndarray:
        """Each entry's whole error (sensor, time), with that of interpolating."""
        return self.readings.whole_sigma(self.interpolation_error)

    def only(self, kept: np.ndarray) -> "TraceFit":
        """Return the fit to the marked entries alone."""
        return replace(self, readings=self.readings.without(~kept))

    def posterior(self, coordinates: np.ndarray) -> Posterior:
        """Return the posterior of the members' coordinates (member, coordinate)."""
        readings = self.readings.flat(self.interpolation_error)
        return self.regression.posterior(coordinates, self.predicted[:, self.present], readings)

    def updated(self, coordinates: np.ndarray) -> np.ndarray:
        """Move the members' coordinates to their posterior."""
        return self.posterior(coordinates).members(coordinates)

    @property
    def mean_error(self) -> float:
        """The mean squared error of the members' mean, beyond the noise."""
        error, _, noise = self._means()
        return max(0.0, error - noise)

    @property
    def variance(self) -> float:
        """The members' mean variance."""
        return self._means()[1]

    @property
    def member_error(self) -> float:
        """The mean squared error of a typical member, beyond the noise."""
        return self.mean_error + self.variance

    @property
    def misfit_in_sigmas(self) -> float:
        """The root-mean-square misfit of a typical member, with the noise."""
        error, spread, _ = self._means()
        return float(np.sqrt(error + spread))

    @property
    def sensor_misfits(self) -> np.ndarray:
        """The square of that for each sensor, with NaN for one that has no reading."""
        error, spread, _ = self._variances
        sums = np.sum(error + spread, axis=1, where=self.present)
        counts = self.present.sum(axis=1)
        return np.divide(sums, counts, out=np.full(sums.shape, np.nan), where=counts > 0)

    def is_explained(self) -> bool:
        """Test whether a typical member misses the readings by no more than their noise allows."""
        error, spread, noise = self._means()
        return self._is_within_noise(error - noise + spread, noise, self.present.sum())

    def spread_encloses(self) -> bool:
        """Test whether the error of the members' mean is within their spread and the noise."""
        error, spread, noise = self._means()
        excess = error - noise - self.criteria.enclosing_spreads * spread
        return self._is_within_noise(excess, noise, self.present.sum())

    def _is_within_noise(self, excess: float, noise: float, count: int) -> bool:
        """The mean square of `count` Gaussian errors has the relative standard error sqrt(2 / count)."""
        by_chance = self.criteria.standard_errors * noise * np.sqrt(2 / max(1, count))
        return bool(excess <= max(self.criteria.tolerance, by_chance))

    def _means(self) -> tuple[float, float, float]:
        """Return the three variances' means over the readings, or zeros if there are none."""
        if not self.present.any():
            return 0.0, 0.0, 0.0
        error, spread, noise = (float(term[self.present].mean()) for term in self._variances)
        return error, spread, noise

    @cached_property
    def _errors(self) -> np.ndarray:
        return self.readings.values - self.predicted.mean(axis=0)

    @cached_property
    def _variances(self) -> _Variances:
        declared = self.readings.sigma**2 + self.interpolation_error**2
        noise = declared.copy()
        for sensor, errors in enumerate(self._errors / np.sqrt(declared)):
            errors = errors[~np.isnan(errors)]
            shown = self._noise_variance(errors)
            if not self.criteria.quiet <= shown <= self.criteria.loud:
                noise[sensor] *= shown  # the sensor's sigma is not that of its noise
        unit = np.maximum(self.readings.sigma**2 * self.readings.counts, noise)
        return _Variances(self._errors**2 / unit, self.predicted.var(axis=0, ddof=1) / unit, noise / unit)

    def _noise_variance(self, errors: np.ndarray) -> float:
        """Return the variance of what is independent from error to error, or 1 if they are too few.

        Second differences remove what is smooth, and have six times the variance of the noise.
        """
        second_differences = np.diff(errors, 2)
        if second_differences.size < self.criteria.fewest_for_noise:
            return 1.0
        return float((np.median(np.abs(second_differences)) / MEDIAN_DEVIATION) ** 2 / 6)
