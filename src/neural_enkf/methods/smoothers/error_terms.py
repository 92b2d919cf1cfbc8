"""The terms of a model's error at the sensors. docs/smoother.md has them as equations.

Each term is a random function of time, times a feature of the model's trace. The function is Gaussian and
has the mean 0. Its times are shares of the record's length, so no term depends on the windows.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.signal import lfilter

WHITE = 0.0
CONSTANT = math.inf


@dataclass(frozen=True)
class Term:
    """One term of the error.

    Attributes:
        name: What it stands for.
        feature: The attribute of `TraceShapes` that it multiplies.
        memory: The time in which its correlation falls by the factor e. With None it is a random walk,
            which starts at 0.
        first_variance: The variance from which the search for the most likely one starts.
        acts_on: A term of the "time" is a lag. One of the "fronts" makes no new extreme. One of the
            "level" keeps a positive trace positive. One of the "sensor" has a variance for each sensor.
        is_shared: Whether all sensors have the same function.
    """

    name: str
    feature: str
    memory: float | None
    first_variance: float
    acts_on: Literal["time", "fronts", "level", "sensor"]
    is_shared: bool = False

    def covariance(self, times: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Return the covariance (time, other) of the function's values, for a variance of 1."""
        if self.memory is None:
            return np.minimum.outer(times, others)
        distances = np.abs(times[:, None] - others)
        if self.memory == WHITE:
            return (distances == 0).astype(float)
        return np.exp(-distances / self.memory)

    def drawn(self, times: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
        """Return such functions (count, time) with a mean of exactly 0. More times change no earlier value.

        Args:
            times: The middles of equal bins, of which the first starts at 0.
            count: How many functions are wanted.
            random: Their source.
        """
        shocks = centred(random.standard_normal((times.size, count)).T)
        if self.memory is None:
            return np.cumsum(shocks * np.sqrt(np.diff(times, prepend=0)), axis=1)
        kept = 0.0 if self.memory == WHITE else math.exp(-2 * times[0] / self.memory)  # from bin to bin
        shocks[:, 1:] *= math.sqrt(1 - kept**2)
        return lfilter([1], [1, -kept], shocks, axis=1)


def centred(draws: np.ndarray) -> np.ndarray:
    """Take the mean over the first axis from standard normal draws. Their sample variance stays."""
    return draws - draws.mean(axis=0)


TERMS = (
    Term("lag", "slope", None, 1e-5, "time", is_shared=True),
    Term("steepness", "detail", CONSTANT, 0.3, "fronts", is_shared=True),
    Term("front shape", "fronts", WHITE, 0.1, "fronts"),
    Term("slow level", "swing", 0.3, 1e-4, "level"),
    Term("fast level", "activity", 0.02, 0.01, "level"),
    Term("zero", "constant", CONSTANT, 1e-4, "sensor"),
)
