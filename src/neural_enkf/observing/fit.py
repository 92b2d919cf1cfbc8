"""How an ensemble's traces stand to the readings. Nothing here needs the truth."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from neural_enkf.filters.smoothing import Posterior, posterior
from neural_enkf.observing.traces import Window

ENCLOSED = 2  # an error of up to so many variances is within the spread
TOLERANCE = 0.5  # of a single reading's variance: a smaller misfit is no reason to doubt the model
FEWEST_FOR_NOISE = 20  # readings of a sensor


@dataclass(frozen=True)
class Fit:
    """`window` holds only the readings that are used. Energies are in units of a reading's variance."""

    window: Window
    predicted: np.ndarray  # (member, sensor, time)
    blur: np.ndarray

    def part(self, keep: np.ndarray) -> "Fit":
        return Fit(self.window.without(~keep), self.predicted, self.blur)

    @cached_property
    def present(self) -> np.ndarray:
        return ~np.isnan(self.window.values)

    def posterior(self, coordinates: np.ndarray) -> Posterior:
        return posterior(coordinates, self.predicted[:, self.present], self.window.traces(self.blur))

    @cached_property
    def _terms(self) -> np.ndarray:
        """Per reading: the squared error of the mean, the members' variance, and the noise's."""
        errors, variance = (
            self.window.values - self.predicted.mean(axis=0),
            self.window.sigma**2 + self.blur**2,
        )
        noise = variance.copy()
        for own, error in zip(noise, errors / np.sqrt(variance), strict=True):
            # Noise shows from one reading to the next, and may be larger than was declared.
            if (steps := np.diff(error[~np.isnan(error)], 2)).size >= FEWEST_FOR_NOISE:
                found = (np.median(np.abs(steps)) / 0.6745) ** 2 / 6
                own *= found if found > 2 else 1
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
