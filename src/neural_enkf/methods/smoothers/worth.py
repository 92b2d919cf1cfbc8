"""How much each sensor says about each parameter, from a pass that has been run already.

The members' traces are regressed on their scores z, which are standard normal under the prior. With S the
slopes of one sensor's readings, in units of their errors, that sensor's *information* is S'S. The covariance
of z is the inverse of I + the sum of all sensors' information. To leave a sensor out, or add one, changes
one term of that sum and needs no solver. This is known as a linear analysis of data worth, as in pyEMU.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from neural_enkf.methods.smoothers.misfits import correlation_time


class CannotRank(Exception):
    """The members do not show how the readings depend on the parameters. The message says why."""


class SensorTrace(NamedTuple):
    """One sensor's readings beside the members', in the order of time and with no gaps.

    Attributes:
        predicted: What the members read, with the shape (member, reading).
        sigma: The standard deviation of each reading's error.
        values: The readings. A candidate for a new sensor has None.
        own_scores: The members' scores (member, parameter) of what affects this sensor alone, such as its
            zero. None if there is nothing of the kind.
    """

    predicted: np.ndarray
    sigma: np.ndarray
    values: np.ndarray | None = None
    own_scores: np.ndarray | None = None


class Worth(NamedTuple):
    """Factors on each parameter's spread.

    Attributes:
        without_sensor: If one sensor were left out, with the shape (sensor, parameter). None is below 1.
        with_candidate: If one candidate were added, with the shape (candidate, parameter). None is above 1.
    """

    without_sensor: np.ndarray
    with_candidate: np.ndarray


class _LinearSensor(NamedTuple):
    """A sensor's regression, in units of its readings' errors. Its own parameters are the last columns.

    Attributes:
        slopes: They have the shape (reading, parameter).
        innovation: The readings less the regression's values at z = 0.
        information: The product of the slopes with themselves, less what chance adds to that.
    """

    slopes: np.ndarray
    innovation: np.ndarray
    information: np.ndarray

    def on_shared(self, shared: int, variance_factor: float) -> tuple[np.ndarray, np.ndarray]:
        """Return its information on the `shared` first parameters, and its pull on them.

        Its own parameters are unknown too, and take their part of both. That is the Schur complement.
        """
        information = self.information / variance_factor
        pull = self.slopes.T @ self.innovation / variance_factor
        own_precision = np.eye(len(information) - shared) + information[shared:, shared:]
        taken = np.linalg.solve(own_precision, information[shared:, :shared]).T
        return (
            information[:shared, :shared] - taken @ information[shared:, :shared],
            pull[:shared] - taken @ pull[shared:],
        )

    def errors_at(self, scores: np.ndarray) -> np.ndarray:
        """Return what is left of the readings at these shared scores, once its own parameters are fitted."""
        errors = self.innovation - self.slopes[:, : scores.size] @ scores
        own_slopes = self.slopes[:, scores.size :]
        own_precision = np.eye(own_slopes.shape[1]) + own_slopes.T @ own_slopes
        return errors - own_slopes @ np.linalg.solve(own_precision, own_slopes.T @ errors)


@dataclass(frozen=True)
class WorthAnalysis:
    """The analysis that the module describes.

    Attributes:
        fewest_spare_members: The members must outnumber a regression's unknowns by so many.
        least_spread: Members with a smaller spread of their scores, in any direction, show only rounding.
        standard_errors: A misfit within so many standard errors of the noise's mean square is chance.
        fewest_independent: A trace counts as at least so many independent readings. Sensors with fewer
            readings than this, such as times of arrival, have their misfit judged together.
        refits: How often the misfits are found anew, from a fit in which those found so far count.
    """

    fewest_spare_members: int = 4
    least_spread: float = 1e-7
    standard_errors: float = 4.0
    fewest_independent: int = 10
    refits: int = 3

    def worth(
        self, scores: np.ndarray, sensors: Sequence[SensorTrace], candidates: Sequence[SensorTrace] = ()
    ) -> Worth:
        """Return how the parameters' spreads would change without each sensor, and with each candidate.

        Args:
            scores: The members' scores (member, parameter) of all parameters but the sensors' own. The slopes
                hold where these members are, so they should be spread about as the posterior is.
            sensors: The sensors whose readings are used.
            candidates: Sensors that might be added. The model is taken to miss their readings by as many
                sigmas as it misses those of the median sensor.

        Raises:
            CannotRank: The members are too few, or too much alike.
        """
        shared = scores.shape[1]
        linear = self._regressed(scores, [*sensors, *candidates])
        used = linear[: len(sensors)]
        factors = self._variance_factors(used, shared)
        pairs = zip(used, factors, strict=True)
        informations = np.array([sensor.on_shared(shared, factor)[0] for sensor, factor in pairs])
        total = informations.sum(axis=0)

        # The others are summed afresh, as taking a strong sensor from the total would leave rounding errors.
        of_others = np.tensordot(1 - np.eye(len(used)), informations, 1)
        added = [candidate.on_shared(shared, np.median(factors))[0] for candidate in linear[len(sensors) :]]
        with_candidates = total + np.reshape(added, (-1, shared, shared))
        spreads = _spreads(total)
        return Worth(_spreads(of_others) / spreads, _spreads(with_candidates) / spreads)

    def _regressed(self, scores: np.ndarray, traces: Sequence[SensorTrace]) -> list[_LinearSensor]:
        shared_inverse = self._pseudo_inverse(scores)
        linear = []
        for trace in traces:
            if trace.own_scores is None:
                linear.append(_linear_sensor(trace, scores, shared_inverse))
            else:
                all_scores = np.hstack([scores, trace.own_scores])
                linear.append(_linear_sensor(trace, all_scores, self._pseudo_inverse(all_scores)))
        return linear

    def _pseudo_inverse(self, scores: np.ndarray) -> np.ndarray:
        """Return the matrix (parameter, member) that turns the members' anomalies into slopes."""
        members, parameters = scores.shape
        needed = parameters + 1 + self.fewest_spare_members
        if members < needed:
            raise CannotRank(
                f"{members} members are too few to tell the effects of {parameters} parameters apart; "
                f"that takes at least {needed}"
            )
        left, singular_values, right = np.linalg.svd(scores - scores.mean(axis=0), full_matrices=False)
        if singular_values[-1] < self.least_spread * np.sqrt(members - 1):
            raise CannotRank("the members are too much alike to show the effect of each parameter")
        return right.T / singular_values @ left.T

    def _variance_factors(self, sensors: list[_LinearSensor], shared: int) -> np.ndarray:
        """Return the factor on each sensor's variance that allows for what no parameter can fit."""
        factors = np.ones(len(sensors))
        is_short = np.array([sensor.innovation.size < self.fewest_independent for sensor in sensors])
        for _ in range(self.refits):
            terms = [
                sensor.on_shared(shared, factor) for sensor, factor in zip(sensors, factors, strict=True)
            ]
            informations, pulls = zip(*terms, strict=True)
            fitted = np.linalg.solve(np.eye(shared) + sum(informations), sum(pulls))
            errors = [sensor.errors_at(fitted) for sensor in sensors]
            for index in np.flatnonzero(~is_short):
                repeats = correlation_time(errors[index], self.fewest_independent)
                factors[index] = self._factor(errors[index], repeats)
            if is_short.any():
                pooled = np.concatenate([errors[index] for index in np.flatnonzero(is_short)])
                factors[is_short] = self._factor(pooled, repeats=1)
        return factors

    def _factor(self, errors: np.ndarray, repeats: float) -> float:
        """Return the variance of independent errors that hide as much as these, or 1 if chance explains it.

        Args:
            errors: They are in sigmas.
            repeats: How many of them in a row say no more than one does.
        """
        variance = float(np.mean(errors**2) * repeats)
        by_chance = 1 + self.standard_errors * np.sqrt(2 / errors.size)
        return variance if variance > by_chance else 1.0


def _linear_sensor(trace: SensorTrace, scores: np.ndarray, pseudo_inverse: np.ndarray) -> _LinearSensor:
    """Regress a sensor's readings on the scores. What the regression leaves counts as an error of them."""
    members, parameters = scores.shape
    centre = scores.mean(axis=0)
    mean = trace.predicted.mean(axis=0)
    slopes = pseudo_inverse @ (trace.predicted - mean)
    residuals = trace.predicted - mean - (scores - centre) @ slopes
    residual_variance = np.sum(residuals**2, axis=0) / (members - 1 - parameters)
    sigma = np.sqrt(trace.sigma**2 + residual_variance)
    values = mean if trace.values is None else trace.values
    innovation = (values - mean + centre @ slopes) / sigma
    slopes = (slopes / sigma).T

    # The residuals put noise into the slopes, which would pass for information, most of all where the members
    # are close together. Its expected size is known, and is taken off.
    by_chance = np.sum(residual_variance / sigma**2) * pseudo_inverse @ pseudo_inverse.T
    return _LinearSensor(slopes, innovation, _without_negative_part(slopes.T @ slopes - by_chance))


def _without_negative_part(information: np.ndarray) -> np.ndarray:
    sizes, axes = np.linalg.eigh(information)
    return axes * np.maximum(sizes, 0) @ axes.T


def _spreads(information: np.ndarray) -> np.ndarray:
    """Return the scores' spreads (..., parameter), given the information (..., parameter, parameter)."""
    sizes, axes = np.linalg.eigh(information)
    return np.sqrt(np.sum(axes**2 / (1 + np.maximum(sizes, 0))[..., None, :], axis=-1))
