"""An update from whole traces, which can be repeated without using a reading twice.

The members have coordinates z that are standard normal before any reading. Their traces y are regressed on
them, as y = a + S z, and the posterior is that of the prior under this linear model. A rerun from there only
gives a better regression. On a linear problem the first step is the Kalman smoother's.

Beside their noise, the readings are given two more errors, whose sizes are the most likely ones:

- The *residual* of the regression. So a first step from far away learns little.
- The *misfit* of the model, which no z can remove.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import helmert

from neural_enkf.methods.smoothers.misfits import correlation_time, whiten
from neural_enkf.sensors.traces import FlatReadings


class Posterior(NamedTuple):
    """A Gaussian over the coordinates: its mean, and the symmetric square root of its covariance."""

    mean: np.ndarray
    root: np.ndarray

    def members(self, coordinates: np.ndarray) -> np.ndarray:
        """Return members with exactly these moments, as near to the old `coordinates` as that allows."""
        anomalies = coordinates - coordinates.mean(axis=0)
        left, singular_values, right = np.linalg.svd(anomalies, full_matrices=False)
        kept = singular_values > 1e-12 * singular_values[0]
        return self.mean + np.sqrt(len(coordinates) - 1) * left[:, kept] @ right[kept] @ self.root

    def widened(self, error: np.ndarray) -> "Posterior":
        """Add the outer product of an error to the covariance, which stays within the prior's."""
        variances, axes = np.linalg.eigh(self.root @ self.root + np.outer(error, error))
        return Posterior(self.mean, axes * np.sqrt(variances.clip(0, 1)) @ axes.T)


def member_coordinates(members: int) -> np.ndarray:
    """Return coordinates (member, members - 1) for an ensemble that is its own prior."""
    return np.sqrt(members - 1) * helmert(members).T


def blends_at(coordinates: np.ndarray) -> np.ndarray:
    """Return the weights (row, member) that blend such an ensemble's members into these coordinates."""
    members = coordinates.shape[1] + 1
    return 1 / members + coordinates @ helmert(members) / np.sqrt(members - 1)


class _SensorColumns(NamedTuple):
    """One sensor's part of the regression. Each array has a row for each of its readings."""

    columns: np.ndarray  # the innovation at z = 0, and then the slopes S
    sigma: np.ndarray
    residual: np.ndarray  # the root of the members' summed squared residuals


@dataclass(frozen=True)
class Regression:
    """The update that the module describes.

    Attributes:
        misfit_sizes: The sizes of the model's misfit to choose from, in a sensor's sigmas.
        residual_factors: The factors on the residual's variance to choose from.
        residual_correlation: The residual's correlation from one reading to the next.
        fewest_spare_members: The residual is used only if the members outnumber the regression's
            unknowns by so many.
        variance_shares: If they do not, one of these shares of the members' variance stands in for it.
        misfit_price: By how much a misfit must lower -2 log likelihood to be believed.
        sensor_price: The same for each sensor whose misfit has another size than that of the others.
        wide_prior: If each sensor has a single reading, as with times of arrival, a prior that is far off
            would pass for a misfit. So the misfit is then also judged under a prior so many times as wide.
        fewest_independent: A trace counts as at least so many independent readings.
    """

    misfit_sizes: tuple[float, ...] = (0, 0.5, 1, 2, 4, 8, 16, 32, 64, 256, 1024)
    residual_factors: tuple[float, ...] = (1, 3, 10)
    residual_correlation: float = 0.5
    fewest_spare_members: int = 4
    variance_shares: tuple[float, ...] = (0, 0.003, 0.03, 0.3)
    misfit_price: float = 6.0
    sensor_price: float = 20.0
    wide_prior: float = 10.0
    fewest_independent: int = 10

    def posterior(self, coordinates: np.ndarray, predicted: np.ndarray, readings: FlatReadings) -> Posterior:
        """Return the posterior of the coordinates.

        Args:
            coordinates: Those of the members that were run, with the shape (member, coordinate).
            predicted: What these members read, with the shape (member, reading).
            readings: What was measured.
        """
        size = coordinates.shape[1]
        if not readings.values.size:
            return Posterior(np.zeros(size), np.eye(size))
        sensors, factors = self._regress(coordinates, predicted, readings)

        # All that the likelihood needs of a sensor are the products of its whitened columns.
        choices = (len(factors), len(self.misfit_sizes), len(sensors))
        products = np.empty((*choices, size + 1, size + 1))
        log_determinants = np.empty(choices)
        for factor, level, sensor in np.ndindex(choices):
            white, log_determinant = self._whiten(sensors[sensor], factors[factor], level)
            products[factor, level, sensor] = white.T @ white
            log_determinants[factor, level, sensor] = log_determinant
        has_single_readings = len(sensors) == readings.values.size and size < len(coordinates) - 1
        prior_stds = (1.0, self.wide_prior) if has_single_readings else (1.0,)
        factor, levels = self._most_likely(products, log_determinants, prior_stds)
        chosen = products[factor, levels, np.arange(len(sensors))]

        # What the fit leaves of a trace is correlated in time, and so its readings count less.
        fitted = np.append(1, -posterior_of(chosen.sum(axis=0)).mean)
        weights = []
        for columns, level in zip(sensors, levels, strict=True):
            white, _ = self._whiten(columns, factors[factor], level)
            weights.append(1 / correlation_time(white @ fitted, self.fewest_independent))
        return posterior_of(np.tensordot(weights, chosen, 1))

    def _regress(
        self, coordinates: np.ndarray, predicted: np.ndarray, readings: FlatReadings
    ) -> tuple[list[_SensorColumns], np.ndarray]:
        """Return each sensor's columns, and the factors that may turn its residual into a variance."""
        members, size = coordinates.shape
        centre = coordinates.mean(axis=0)
        mean = predicted.mean(axis=0)
        slopes = np.linalg.lstsq(coordinates - centre, predicted - mean, rcond=1e-10)[0]
        spare_members = members - 1 - size
        if spare_members >= self.fewest_spare_members:
            residuals = predicted - mean - (coordinates - centre) @ slopes
            factors = np.divide(self.residual_factors, spare_members)
        else:
            residuals = predicted - mean
            factors = np.divide(self.variance_shares, members - 1)
        residual = np.sqrt(np.sum(residuals**2, axis=0))
        innovation = readings.values - mean + centre @ slopes
        columns = np.vstack([innovation, slopes]).T

        sensors = []
        for sensor in np.unique(readings.sensors):
            rows = readings.sensors == sensor
            sensors.append(
                _SensorColumns(np.ascontiguousarray(columns[rows]), readings.sigma[rows], residual[rows])
            )
        return sensors, factors

    def _whiten(self, sensor: _SensorColumns, factor: float, level: int) -> tuple[np.ndarray, float]:
        misfit = self.misfit_sizes[level] * np.sqrt(np.mean(sensor.sigma**2))
        sigma = np.hypot(sensor.sigma, misfit)
        return whiten(sensor.columns, sigma, np.sqrt(factor) * sensor.residual, self.residual_correlation)

    def _most_likely(
        self, products: np.ndarray, log_determinants: np.ndarray, prior_stds: tuple[float, ...]
    ) -> tuple[int, np.ndarray]:
        """Choose the residual's factor, and each sensor's level of misfit. Both are returned as indices."""
        factor_count, level_count, sensor_count = log_determinants.shape
        sensors = np.arange(sensor_count)

        def cost(factor: int, levels: np.ndarray) -> float:
            exceptions = levels.size - np.bincount(levels).max()
            prices = self.misfit_price * levels.any() + self.sensor_price * exceptions
            summed_products = products[factor, levels, sensors].sum(axis=0)
            log_determinant = log_determinants[factor, levels, sensors].sum()
            return min(_deviance(summed_products, log_determinant, std) for std in prior_stds) + prices

        # First all sensors share one level.
        shared_choices = np.ndindex(factor_count, level_count)
        factor, level = min(shared_choices, key=lambda pair: cost(pair[0], np.full(sensor_count, pair[1])))
        levels = np.full(sensor_count, level)

        def with_best_level(levels: np.ndarray, free: np.ndarray) -> np.ndarray:
            candidates = [np.where(free, level, levels) for level in range(level_count)]
            return min(candidates, key=lambda candidate: cost(factor, candidate))

        # Then each may have its own, so that one bad sensor does not make the others count less.
        for sensor in sensors:
            levels = with_best_level(levels, sensors == sensor)
            levels = with_best_level(levels, levels == levels.min())
        return factor, levels


def _deviance(products: np.ndarray, log_determinant: float, prior_std: float) -> float:
    """Return -2 log likelihood of the readings, from the products of the whitened innovation and slopes."""
    precision = np.eye(len(products) - 1) + prior_std**2 * products[1:, 1:]
    gradient = prior_std * products[0, 1:]
    explained = gradient @ np.linalg.solve(precision, gradient)
    return log_determinant + products[0, 0] - explained + np.linalg.slogdet(precision)[1]


def posterior_of(products: np.ndarray) -> Posterior:
    """Return the posterior, from the products of the whitened innovation and slopes with each other."""
    information, axes = np.linalg.eigh(products[1:, 1:])
    root = axes / np.sqrt(1 + np.maximum(information, 0)) @ axes.T
    return Posterior(root @ root @ products[0, 1:], root)
