"""Parameters: their priors, their draws, and a form in which no update can leave their bounds."""

import math
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
from pydantic import model_validator
from scipy.special import ndtr, ndtri

from neural_enkf.support.randomness import generator
from neural_enkf.support.schema import Count, Number, Positive, Settings

FURTHEST = 7.0  # standard deviations, beyond which the Gaussian's tails round to nothing


class Gaussian(Settings):
    mean: Number
    std: Positive
    low: Number | None = None
    high: Number | None = None
    zero_every: Count | None = None
    log: bool = False  # the logarithm is the Gaussian, about that of `mean`

    @property
    def bounds(self) -> tuple[float, float]:
        low = -math.inf if self.low is None else self.low
        return max(low, 0) if self.log else low, math.inf if self.high is None else self.high

    def _standard(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return (np.log(values / self.mean) if self.log else values - self.mean) / self.std

    def _natural(self, deviates: np.ndarray) -> np.ndarray:
        return self.mean * np.exp(self.std * deviates) if self.log else self.mean + self.std * deviates

    @model_validator(mode="after")
    def _can_be_drawn(self) -> Self:
        if self.log and min(self.mean, self.bounds[1]) <= 0:
            raise ValueError("with log, mean is the median of the values, and it and high must be above 0")
        low, high = ndtr(self._standard(np.array(self.bounds)))
        if high - low < 1e-3:
            raise ValueError("low and high must enclose at least 0.1% of the Gaussian")
        return self

    def draw(self, member: int, random: np.random.Generator) -> float:
        low, high = self.bounds
        while True:
            value = (
                self.mean * random.lognormal(0, self.std) if self.log else random.normal(self.mean, self.std)
            )
            if low < value < high:
                return 0.0 if self.zero_every and (member + 1) % self.zero_every == 0 else value

    def scores(self, values: np.ndarray) -> np.ndarray:
        """Standard normal under the prior, and unbounded."""
        if self.low is self.high is None and not self.log:
            return self._standard(values)
        low, high = ndtr(self._standard(np.array(self.bounds)))
        shares = (ndtr(self._standard(values)) - low) / (high - low)
        return ndtri(shares.clip(0, 1)).clip(-FURTHEST, FURTHEST)

    def values(self, scores: np.ndarray) -> np.ndarray:
        if self.low is self.high is None and not self.log:
            return self._natural(scores)
        low, high = ndtr(self._standard(np.array(self.bounds)))
        shares = low + (high - low) * ndtr(scores.clip(-FURTHEST, FURTHEST))
        return self._natural(ndtri(shares)).clip(*self.bounds)


def draw(
    prior: Mapping[str, Gaussian], members: int, seed: int, stream: str = "prior"
) -> list[dict[str, float]]:
    """A member is the same in a larger ensemble."""
    drawn = []
    for member in range(members):
        random = generator(seed, stream, member=member)
        drawn.append({name: gaussian.draw(member, random) for name, gaussian in sorted(prior.items())})
    return drawn


class Prior:
    """Values are (member, parameter), for all of its `names`."""

    def __init__(
        self, models: Mapping[str, Gaussian], sensors: Mapping[str, Gaussian], members: int, seed: int
    ) -> None:
        """The sensors' parameters have a stream of their own, so they leave the model's draws as they are."""
        self.gaussians, self.of_model, self.of_sensors = (
            {**models, **sensors},
            sorted(models),
            sorted(sensors),
        )
        self.names = self.of_model + self.of_sensors
        pairs = zip(draw(models, members, seed), draw(sensors, members, seed, "sensors"), strict=True)
        self.drawn = np.array([[*first.values(), *second.values()] for first, second in pairs]).reshape(
            members, -1
        )

    def scores(self, values: np.ndarray, names: Sequence[str]) -> np.ndarray | None:
        columns = [self.gaussians[name].scores(values[:, self.names.index(name)]) for name in names]
        return np.transpose(columns) if columns else None

    def updated(self, values: np.ndarray, names: Sequence[str], scores: np.ndarray | None) -> np.ndarray:
        if scores is None or np.array_equal(scores, self.scores(values, names)):  # type: ignore[arg-type]
            return values
        values = values.copy()
        for name, column in zip(names, scores.T, strict=True):
            values[:, self.names.index(name)] = self.gaussians[name].values(column)
        return values
