"""Fit one member's network, by the published recipe or the tuned one.

A *child* starts from its parent's fitted weights. A *first* network is one that has no parent.
"""

import time
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from neural_enkf.errors import DivergenceError
from neural_enkf.methods.network.alignment import Alignment
from neural_enkf.methods.network.architecture import CoordinateNetwork
from neural_enkf.methods.network.engine import Descent, Engine, FitProblem
from neural_enkf.methods.network.sampling import UNIFORM_SHARE, draw_batches, full_batch
from neural_enkf.methods.network.settings import default_batch_size, default_loss_target

# Squared error alone hardly sees a pressure of 0.1 beside one of 100, though a sensor there does.
RATIO_WEIGHT = 1e-4


@dataclass(frozen=True)
class MemberFit:
    """One member's fitted network.

    Attributes:
        weights: Its weights, in float32.
        values: What it gives for the scaled fields (variable, point).
        loss: The mean squared error of those values.
        history: Each step's loss on its batch.
        seconds: The time that the fit took.
        restarts: How often the network was dead, and was started again.
    """

    weights: np.ndarray
    values: np.ndarray
    loss: float
    history: np.ndarray
    seconds: float = 0.0
    restarts: int = 0


@dataclass(frozen=True)
class FitTask:
    """One member to fit, and the means to do it.

    Attributes:
        network: The network whose weights are sought.
        inputs: The coordinates (axis, point), in float32.
        targets: The member's scaled fields (variable, point), in float32.
        engine: Takes Adam's steps.
        random: The member's own random generator.
    """

    network: CoordinateNetwork
    inputs: np.ndarray
    targets: np.ndarray
    engine: Engine
    random: np.random.Generator

    def descent_from(self, start: np.ndarray, ratio_weight: float = 0.0) -> Descent:
        """Return a new Adam at the weights `start`, with that weight on the loss's logarithmic term."""
        return self.engine(FitProblem(self.network, self.inputs, self.targets, ratio_weight), start)

    def squared_errors(self, values: np.ndarray) -> np.ndarray:
        """Return the squared error of values (variable, point) at each point, as a mean of the variables."""
        return ((values - self.targets) ** 2).mean(axis=0)

    def measure(self, weights: np.ndarray, history: np.ndarray | None = None) -> MemberFit:
        """Return how well the weights fit on the whole grid. `history` holds the losses that led to them."""
        values = self.network.predict(weights, self.inputs)
        loss = float(self.squared_errors(values).mean())
        if history is None:
            history = np.empty(0)
        return MemberFit(weights.astype(np.float32), values, loss, history)


@dataclass(frozen=True, kw_only=True)
class Recipe(ABC):
    """What both ways of fitting a member have in common.

    Attributes:
        loss_target: The mean squared error of the scaled fields at which a fit stops. With None, it is
            chosen from the number of space dimensions.
        learning_rate: Adam's rate for a child.
        max_steps: The most steps for a child.
        first_learning_rate: Adam's rate for a first network.
        first_max_steps: The most steps for a first network.
        dead_share: A first network is dead if it leaves more than this share of the variance unexplained.
            One with a constant output leaves it all.
        most_restarts: How often a dead first network is started again, each time at half the rate.
    """

    lowest_coordinate: ClassVar[float]  # each axis is mapped to the range from this to 1
    scales_distances: ClassVar[bool]  # whether the members are compared as scaled fields, free of units

    loss_target: float | None = None
    learning_rate: float = 1e-3
    max_steps: int = 3000
    first_learning_rate: float = 3e-3
    first_max_steps: int = 8000
    dead_share: float = 0.5
    most_restarts: int = 4

    def for_dimensions(self, dimensions: int) -> Self:
        """Return a copy in which the defaults for so many space dimensions are filled in."""
        return replace(self, loss_target=self.loss_target or default_loss_target(dimensions))

    @property
    def target(self) -> float:
        """The loss target, once `for_dimensions` has chosen it."""
        assert self.loss_target is not None, "call for_dimensions first"
        return self.loss_target

    def fit(self, task: FitTask, parent: MemberFit | None, earlier: np.ndarray | None = None) -> MemberFit:
        """Fit one member.

        Args:
            task: The member.
            parent: The fit to start from, if the member has a parent.
            earlier: The member's weights after the last analysis, which a first network may start from.

        Raises:
            DivergenceError: The loss is not finite.
        """
        began = time.perf_counter()
        with np.errstate(over="ignore", invalid="ignore"):  # checked just below
            fit = self._fit_first(task, earlier) if parent is None else self._fit_child(task, parent)
        if not np.isfinite(fit.loss):
            raise DivergenceError("a network's loss is not finite; lower the learning rates under training")
        return replace(fit, seconds=time.perf_counter() - began)

    def _fit_first(self, task: FitTask, earlier: np.ndarray | None) -> MemberFit:
        """A dead first network would pass its state to the whole chain, so it is started again."""
        variance = task.targets.var(axis=1).mean()
        dead_above = max(self.dead_share * variance, self.target)
        for restarts in range(self.most_restarts + 1):
            rate = self.first_learning_rate / 2**restarts
            fit = self._try_first(task, rate, earlier if restarts == 0 else None)
            if fit.loss <= dead_above:
                break
        return replace(fit, restarts=restarts)

    @abstractmethod
    def _fit_child(self, task: FitTask, parent: MemberFit) -> MemberFit:
        """Fit a member, starting from its parent."""

    @abstractmethod
    def _try_first(self, task: FitTask, rate: float, earlier: np.ndarray | None) -> MemberFit:
        """Make one try at fitting a member that has no parent."""


@dataclass(frozen=True, kw_only=True)
class PublishedRecipe(Recipe):
    """The training of Zhou et al. (arXiv 2602.23461): Adam on the whole grid, at a constant rate.

    A first network is new in every cycle.
    """

    lowest_coordinate = 0
    scales_distances = False

    def _fit_child(self, task: FitTask, parent: MemberFit) -> MemberFit:
        return self._descend(task, parent.weights, self.learning_rate, self.max_steps)

    def _try_first(self, task: FitTask, rate: float, earlier: np.ndarray | None) -> MemberFit:
        start = task.network.plain_start(task.random)
        return self._descend(task, start, rate, self.first_max_steps)

    def _descend(self, task: FitTask, start: np.ndarray, rate: float, most_steps: int) -> MemberFit:
        descent = task.descent_from(start)
        whole_grid = full_batch(task.inputs.shape[1])
        losses = descent.run(whole_grid, np.full(most_steps, rate), stop_below=self.target)
        return task.measure(descent.weights, losses)


class _Schedule(NamedTuple):
    """The rounds of one tuned fit."""

    rate: float  # the peak of each round
    most_steps: int  # of all rounds together
    first_round: int  # its number of steps
    target: float


@dataclass(frozen=True, kw_only=True)
class TunedRecipe(Recipe):
    """Our training: ever longer rounds of small batches, with a check on the whole grid after each round.

    In a round the learning rate rises briefly, and then falls to zero. A first network is *warm* if it
    starts from the member's last analysis, and *fresh* if it starts from random weights.

    Attributes:
        alignment: Slides the starting network onto the member first, unless it is fresh.
        batch_size: The points in each step. With None, it is chosen from the number of space dimensions.
        uniform_share: The share of the points that is drawn evenly, and not where the error is.
        ratio_weight: The weight of log(value / target)² in the loss of a positive variable.
        warm_up_steps: The steps over which the rate rises.
        child_round: The steps in the first round of a child.
        warm_round: The same for a warm network.
        fresh_round: The same for a fresh network.
        round_growth: How many times as long each round is as the last.
        warm_rate_share: A warm network's share of `first_learning_rate`.
        fresh_target_share: A fresh network's share of the loss target. It is less than 1, because the whole
            chain inherits that network's errors.
    """

    lowest_coordinate = -1
    scales_distances = True

    alignment: Alignment | None = field(default_factory=Alignment)
    batch_size: int | None = None
    uniform_share: float = UNIFORM_SHARE
    ratio_weight: float = RATIO_WEIGHT
    warm_up_steps: int = 10
    child_round: int = 100
    warm_round: int = 800
    fresh_round: int = 2000
    round_growth: float = 1.5
    warm_rate_share: float = 0.5
    fresh_target_share: float = 0.5

    def _fit_child(self, task: FitTask, parent: MemberFit) -> MemberFit:
        schedule = _Schedule(self.learning_rate, self.max_steps, self.child_round, self.target)
        return self._fit_in_rounds(task, parent, schedule, self.alignment)

    def _try_first(self, task: FitTask, rate: float, earlier: np.ndarray | None) -> MemberFit:
        if earlier is not None:
            warm = _Schedule(rate * self.warm_rate_share, self.first_max_steps, self.warm_round, self.target)
            return self._fit_in_rounds(task, task.measure(earlier), warm, self.alignment)
        fresh = _Schedule(rate, self.first_max_steps, self.fresh_round, self.target * self.fresh_target_share)
        start = task.measure(task.network.spread_start(task.random))
        return self._fit_in_rounds(task, start, fresh, alignment=None)

    def _fit_in_rounds(
        self, task: FitTask, start: MemberFit, schedule: _Schedule, alignment: Alignment | None
    ) -> MemberFit:
        """There is always one round: a child left equal to its parent would cost the ensemble a member."""
        weights = start.weights
        errors = task.squared_errors(start.values)
        if alignment is not None:
            weights = alignment.aligned(task.network, weights, task.inputs, task.targets, errors, task.random)

        descent = task.descent_from(weights, self.ratio_weight)
        batch_size = self.batch_size or default_batch_size(len(task.inputs))
        history = np.empty(0)
        round_length = schedule.first_round
        while True:
            steps = min(round_length, schedule.most_steps - history.size)
            batches = draw_batches(errors, steps, batch_size, task.random, self.uniform_share)
            losses = descent.run(batches, self._rates(schedule.rate, steps))
            history = np.concatenate([history, losses])
            fit = task.measure(descent.weights, history)

            needs_more = fit.loss > schedule.target  # false for NaN, which no round would mend
            if not needs_more or history.size >= schedule.most_steps:
                return fit
            errors = task.squared_errors(fit.values)
            round_length = int(self.round_growth * round_length)

    def _rates(self, peak: float, steps: int) -> np.ndarray:
        """Return the learning rate of each step of a round."""
        step = np.arange(steps)
        rise = np.minimum((step + 1) / self.warm_up_steps, 1)
        fall = 1 - step / steps
        return peak * rise * fall
