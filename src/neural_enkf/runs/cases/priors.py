"""Parameters: their priors, their draws, and their scores, in which no update can leave their bounds.

A parameter's score is its value mapped so that it is standard normal under the prior. Methods update the
scores, which have no bounds, and the values are mapped back from them.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
from pydantic import model_validator
from scipy.special import ndtr, ndtri

from neural_enkf.support.randomness import generator
from neural_enkf.support.schema import Count, Number, Positive, Settings

LARGEST_SCORE = 7.0  # standard deviations, beyond which the Gaussian's tails round to nothing
QUANTILES = 10_000  # from which the moments of a bounded or log-normal prior are worked out
LEAST_ENCLOSED = 1e-3  # of the Gaussian, by its bounds; with less, a draw would take too many tries


class Gaussian(Settings):
    """The prior of one parameter: a Gaussian or a log-normal distribution, which bounds may cut off.

    Attributes:
        mean: The Gaussian's mean. With `log`, it is the median of the values.
        std: Its standard deviation. With `log`, it is that of the values' logarithm.
        low: The lower bound, if there is one.
        high: The upper bound, if there is one.
        zero_every: If it is n, every nth member has the value 0 in place of its draw.
        log: Whether it is the logarithm of the value that is Gaussian.
        drift: The standard deviation of its random walk over the whole record, in the same terms as `std`.
            Without it, the parameter is a constant.
    """

    mean: Number
    std: Positive
    low: Number | None = None
    high: Number | None = None
    zero_every: Count | None = None
    log: bool = False
    drift: Positive | None = None

    @model_validator(mode="after")
    def _can_be_drawn(self) -> Self:
        _, high = self.bounds
        if self.log and (self.mean <= 0 or high <= 0):
            raise ValueError("with log, mean is the median of the values, and it and high must be above 0")
        below_low, below_high = self._shares_below_bounds()
        if below_high - below_low < LEAST_ENCLOSED:
            raise ValueError("low and high must enclose at least 0.1% of the Gaussian")
        return self

    @property
    def bounds(self) -> tuple[float, float]:
        """The lower and the upper bound, which are infinite where there is none."""
        low = -math.inf if self.low is None else self.low
        high = math.inf if self.high is None else self.high
        if self.log:
            low = max(low, 0)
        return low, high

    @property
    def middle(self) -> float:
        """The mean as it was given, or the median if the bounds leave that out."""
        low, high = self.bounds
        if low <= self.mean <= high:
            return self.mean
        return float(self.values(np.zeros(1))[0])

    @property
    def spread(self) -> float:
        """The standard deviation of the values, with the bounds and the logarithm allowed for."""
        if self._is_unbounded:
            return self.std
        return float(self.values(ndtri((np.arange(QUANTILES) + 0.5) / QUANTILES)).std())

    def draw(self, member: int, random: np.random.Generator) -> float:
        """Return a value strictly within the bounds, or 0 if `zero_every` picks this member's number."""
        low, high = self.bounds
        value = self._draw_without_bounds(random)
        while not low < value < high:
            value = self._draw_without_bounds(random)

        # Only after the draw, so that the member's other parameters stay as they are.
        if self.zero_every and (member + 1) % self.zero_every == 0:
            return 0.0
        return value

    def scores(self, values: np.ndarray) -> np.ndarray:
        """Return the scores of these values, which are standard normal under the prior."""
        deviates = self._deviates_of(values)
        if self._is_unbounded:
            return deviates
        below_low, below_high = self._shares_below_bounds()
        quantiles = (ndtr(deviates) - below_low) / (below_high - below_low)
        return ndtri(quantiles.clip(0, 1)).clip(-LARGEST_SCORE, LARGEST_SCORE)

    def values(self, scores: np.ndarray) -> np.ndarray:
        """Return the values that have these scores, which are within the bounds whatever the scores."""
        if self._is_unbounded:
            return self._values_at(scores)
        below_low, below_high = self._shares_below_bounds()
        quantiles = ndtr(scores.clip(-LARGEST_SCORE, LARGEST_SCORE))
        deviates = ndtri(below_low + (below_high - below_low) * quantiles)
        return self._values_at(deviates).clip(*self.bounds)

    def moved(self, scores: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Return the scores after steps that are in the same terms as `std`. A bound reflects a step."""
        deviates = self._deviates_of(self.values(scores)) + steps / self.std
        low, high = self._deviates_of(np.array(self.bounds))
        deviates = np.where(deviates < low, 2 * low - deviates, deviates)
        deviates = np.where(deviates > high, 2 * high - deviates, deviates)
        return self.scores(self._values_at(deviates).clip(*self.bounds))

    @property
    def _is_unbounded(self) -> bool:
        return self.low is None and self.high is None and not self.log

    def _draw_without_bounds(self, random: np.random.Generator) -> float:
        if self.log:
            return self.mean * random.lognormal(0, self.std)
        return random.normal(self.mean, self.std)

    def _deviates_of(self, values: np.ndarray) -> np.ndarray:
        """Return by how many standard deviations of the whole Gaussian the values are above its mean."""
        if not self.log:
            return (values - self.mean) / self.std
        with np.errstate(divide="ignore"):  # the bound 0 is infinitely far below
            return np.log(values / self.mean) / self.std

    def _values_at(self, deviates: np.ndarray) -> np.ndarray:
        """Return the values that are so many standard deviations above the mean of the whole Gaussian."""
        if self.log:
            return self.mean * np.exp(self.std * deviates)
        return self.mean + self.std * deviates

    def _shares_below_bounds(self) -> np.ndarray:
        """Return the shares of the whole Gaussian that are below the lower bound and below the upper."""
        return ndtr(self._deviates_of(np.array(self.bounds)))


def draw(
    prior: Mapping[str, Gaussian], members: int, seed: int, stream: str = "prior"
) -> list[dict[str, float]]:
    """Return each member's parameters, sorted by name. A member is the same in a larger ensemble.

    Args:
        prior: The distribution of each parameter.
        members: The size of the ensemble.
        seed: The run's seed.
        stream: The name of the random stream. Draws under different names are independent.
    """
    drawn = []
    for member in range(members):
        random = generator(seed, stream, member=member)
        drawn.append({name: prior[name].draw(member, random) for name in sorted(prior)})
    return drawn


class Prior:
    """The prior of all uncertain parameters of a run, with the members' draws from it.

    The sensors' parameters have a random stream of their own, so they leave the model's draws as they are.

    Args:
        models: The distribution of each parameter of the model.
        sensors: The distribution of each parameter of the sensors, such as a gain.
        members: The size of the ensemble.
        seed: The run's seed.

    Attributes:
        gaussians: The distribution of every parameter, by its name.
        of_model: The names of the model's parameters, sorted.
        of_sensors: The names of the sensors' parameters, sorted.
        names: Both in a row. This is the order of the columns in every array of values.
        drifting: The names of the parameters that the user lets drift, sorted. All others are constants.
        drawn: The members' first values, as (member, parameter).
    """

    def __init__(
        self, models: Mapping[str, Gaussian], sensors: Mapping[str, Gaussian], members: int, seed: int
    ) -> None:
        self.gaussians = {**models, **sensors}
        self.of_model = sorted(models)
        self.of_sensors = sorted(sensors)
        self.names = self.of_model + self.of_sensors
        self.drifting = [name for name in self.of_model if models[name].drift]

        model_draws = draw(models, members, seed)
        sensor_draws = draw(sensors, members, seed, "sensors")
        rows = []
        for model_values, sensor_values in zip(model_draws, sensor_draws, strict=True):
            rows.append([*model_values.values(), *sensor_values.values()])
        self.drawn = np.array(rows).reshape(members, -1)

    def scores(self, values: np.ndarray, names: Sequence[str]) -> np.ndarray | None:
        """Return the scores (member, name) of some parameters, or None if `names` is empty.

        Args:
            values: The values of all parameters, as (member, parameter).
            names: The parameters whose scores are wanted.
        """
        if not names:
            return None
        columns = [self.gaussians[name].scores(values[:, self.names.index(name)]) for name in names]
        return np.transpose(columns)

    def values(self, scores: np.ndarray) -> np.ndarray:
        """Return the values of all parameters that have these scores, both as (member, parameter)."""
        pairs = zip(self.names, scores.T, strict=True)
        return np.transpose([self.gaussians[name].values(column) for name, column in pairs])

    def drifted(
        self, scores: np.ndarray, names: Sequence[str], share: float, random: np.random.Generator
    ) -> np.ndarray:
        """Return new scores, in which each parameter that drifts has taken one step of its random walk.

        The steps have the mean 0 over the members, so they move no estimate by chance.

        Args:
            scores: The scores (member, name). They are left as they are.
            names: Their parameters. Those that are constants keep their scores.
            share: The length of the step in time, as a share of the whole record.
            random: The source of the steps.
        """
        scores = scores.copy()
        for column, name in enumerate(names):
            gaussian = self.gaussians[name]
            if gaussian.drift:
                steps = random.normal(0, gaussian.drift * math.sqrt(share), len(scores))
                scores[:, column] = gaussian.moved(scores[:, column], steps - steps.mean())
        return scores

    def updated(self, values: np.ndarray, names: Sequence[str], scores: np.ndarray | None) -> np.ndarray:
        """Return the values of all parameters, after some of them have been given new scores.

        Args:
            values: The old values, as (member, parameter). They are left as they are.
            names: The parameters that have new scores.
            scores: The new scores as (member, name), or None if there are none.
        """
        if scores is None:
            return values
        old_scores = self.scores(values, names)
        if old_scores is not None and np.array_equal(scores, old_scores):
            return values  # mapping them back would change their last bits

        values = values.copy()
        for name, column in zip(names, scores.T, strict=True):
            values[:, self.names.index(name)] = self.gaussians[name].values(column)
        return values
