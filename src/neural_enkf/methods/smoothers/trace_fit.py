"""How an ensemble's traces stand to the readings. Nothing here needs the truth."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from neural_enkf.methods.smoothers.regression import Posterior, posterior, repetition
from neural_enkf.sensors.traces import Window

ENCLOSED = 2  # an error of up to so many variances is within the spread
TOLERANCE = 0.5  # of a single reading's variance: a smaller misfit is no reason to doubt the model
QUIET = 0.3  # of the declared variance
FEWEST_FOR_NOISE = 20  # readings of a sensor


def _noise_in(errors: np.ndarray, lag: int) -> float:
    """The variance of what is independent between errors so far apart, or 1 if they are too few."""
    if errors.size - 2 * lag < FEWEST_FOR_NOISE:
        return 1.0
    bends = errors[2 * lag :] - 2 * errors[lag:-lag] + errors[: -2 * lag]
    return float((np.median(np.abs(bends)) / 0.6745) ** 2 / 6)


@dataclass(frozen=True)
class TraceFit:
    """`window` holds only the readings that are used. Energies are in units of a reading's variance."""

    window: Window
    predicted: np.ndarray  # (member, sensor, time)
    blur: np.ndarray
    per_window: int = 0  # entries

    def part(self, keep: np.ndarray) -> "TraceFit":
        return TraceFit(self.window.without(~keep), self.predicted, self.blur, self.per_window)

    @cached_property
    def present(self) -> np.ndarray:
        return ~np.isnan(self.window.values)

    def posterior(self, coordinates: np.ndarray) -> Posterior:
        return posterior(coordinates, self.predicted[:, self.present], self.window.traces(self.blur))

    @property
    def doubt(self) -> np.ndarray:
        """Per sensor, the size of independent errors that would hide as much as its misfit does."""
        errors = (
            row[own]
            for row, own in zip(self.window.values - self.predicted.mean(axis=0), self.present, strict=True)
        )
        return np.array([np.sqrt(np.mean(own**2) * repetition(own)) if own.size else 0 for own in errors])

    @property
    def slow_errors(self) -> np.ndarray:
        """A doubt per sensor. With far less noise than its sigma, that is of an error that lasts a window."""
        errors, doubts = (
            (self.window.values - self.predicted.mean(axis=0)) / self.window.sigma,
            np.zeros(len(self.present)),
        )
        for index, own in enumerate(self.present):
            if _noise_in(errors[index, own], self._lag) < QUIET:
                declared = np.mean((self.window.sigma**2 * self.window.counts)[index, own])
                doubts[index] = np.sqrt(declared * self.per_window * own.mean())
        return doubts

    @property
    def _lag(self) -> int:
        return max(1, self.per_window // FEWEST_FOR_NOISE)

    def doubted(self, doubt: np.ndarray) -> "TraceFit":
        return replace(
            self,
            window=replace(
                self.window, shared=np.hypot(self.window.shared, doubt[:, None] / self.window.sigma)
            ),
        )

    @cached_property
    def _terms(self) -> np.ndarray:
        """Per reading: the squared error of the mean, the members' variance, and the noise's."""
        errors, variance = (
            self.window.values - self.predicted.mean(axis=0),
            self.window.sigma**2 + self.blur**2,
        )
        noise = variance.copy()
        for own, error in zip(noise, errors / np.sqrt(variance), strict=True):
            # Noise shows between near readings. It may be larger than was declared, or much smaller.
            error = error[~np.isnan(error)]
            nearest, near = (_noise_in(error, lag) for lag in (1, self._lag))
            own *= nearest if nearest > 2 else near if near < QUIET else 1
        unit = np.maximum(self.window.sigma**2 * self.window.counts, noise)
        return np.array([errors**2, self.predicted.var(axis=0, ddof=1), noise]) / unit

    def _mean(self, term: int, keep: np.ndarray | bool = True) -> float:
        values = self._terms[term][self.present & keep]
        return float(values.mean()) if values.size else 0.0

    @property
    def error(self) -> float:
        """Of the mean, beyond the noise."""
        return max(0.0, self._mean(0) - self._mean(2))

    @property
    def spread(self) -> float:
        return self._mean(1)

    @property
    def excess(self) -> float:
        """The typical member's error."""
        return self.error + self.spread

    @property
    def sigmas(self) -> float:
        """The typical member's RMS misfit, with the noise."""
        return float(np.sqrt(self._mean(0) + self.spread))

    def explains(self, keep: np.ndarray | bool = True, with_spread: bool = False) -> bool:
        """Whether the members follow these readings, or `with_spread` at least enclose them."""
        noise, spread, count = self._mean(2, keep), self._mean(1, keep), max(1, np.sum(self.present & keep))
        excess = self._mean(0, keep) - noise + (-ENCLOSED * spread if with_spread else spread)
        return excess <= max(TOLERANCE, 4 * noise * np.sqrt(2 / count))
