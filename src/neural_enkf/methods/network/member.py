"""Fit one member's network, by the published recipe or the tuned one."""

import time
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from neural_enkf.errors import DivergenceError
from neural_enkf.methods.network.alignment import align
from neural_enkf.methods.network.architecture import Form
from neural_enkf.methods.network.engine import Engine, Problem
from neural_enkf.methods.network.sampling import draw_batches, full_batch
from neural_enkf.methods.network.settings import Training

MOST_RESTARTS = 4
DEAD_SHARE = 0.5  # of the variance left unexplained; a network with constant output leaves it all
WARM_UP_STEPS = 10
# Steps in the first round: from a parent, from the member's last analysis, and from nothing.
CHILD_ROUND, WARM_ROUND, FRESH_ROUND = 100, 800, 2000
# Squared error alone hardly sees a pressure of 0.1 beside one of 100, though a sensor there does.
RATIO_WEIGHT = 1e-4


class Plan(NamedTuple):
    rate: float
    most_steps: int
    first_round: int
    target: float
    align: bool


@dataclass(frozen=True)
class MemberFit:
    weights: np.ndarray
    values: np.ndarray  # (variable, point)
    loss: float  # the mean squared error on the full grid
    history: np.ndarray  # each step's loss on its batch
    seconds: float = 0.0
    restarts: int = 0


@dataclass(frozen=True)
class Fitter:
    network: Form
    inputs: np.ndarray
    targets: np.ndarray
    training: Training
    engine: Engine
    random: np.random.Generator

    def fit(self, parent: MemberFit | None, earlier: np.ndarray | None = None) -> MemberFit:
        """Start from the parent, else from the member's `earlier` weights, else afresh."""
        began = time.perf_counter()
        with np.errstate(over="ignore", invalid="ignore"):  # checked just below
            fit = self._fit_child(parent) if parent else self._fit_first(earlier)
        if not np.isfinite(fit.loss):
            raise DivergenceError("a network's loss is not finite; lower the learning rates under training")
        return replace(fit, seconds=time.perf_counter() - began)

    def _fit_child(self, parent: MemberFit) -> MemberFit:
        training = self.training
        plan = Plan(training.learning_rate, training.max_steps, CHILD_ROUND, training.target, training.align)
        if training.recipe == "published":
            return self._full_batch(parent.weights, plan)
        return self._rounds(parent, plan)

    def _fit_first(self, earlier: np.ndarray | None) -> MemberFit:
        """A dead first network would pass its state to the whole chain, so it is started again."""
        training = self.training
        dead = max(DEAD_SHARE * self.targets.var(axis=1).mean(), training.target)
        for restarts in range(MOST_RESTARTS + 1):
            rate = training.first_learning_rate / 2**restarts
            # Half the target: the whole chain inherits this network's errors.
            plan = Plan(rate, training.first_max_steps, FRESH_ROUND, training.target / 2, align=False)
            if training.recipe == "published":
                fit = self._full_batch(
                    self.network.plain_start(self.random), plan._replace(target=training.target)
                )
            elif earlier is not None and restarts == 0:
                warm = Plan(rate / 2, plan.most_steps, WARM_ROUND, training.target, training.align)
                fit = self._rounds(self._measure(earlier), warm)
            else:
                fit = self._rounds(self._measure(self.network.spread_start(self.random)), plan)
            if fit.loss <= dead:
                break
        return replace(fit, restarts=restarts)

    def _full_batch(self, start: np.ndarray, plan: Plan) -> MemberFit:
        descent = self.engine(Problem(self.network, self.inputs, self.targets), start)
        losses = descent.run(
            full_batch(self.inputs.shape[1]), np.full(plan.most_steps, plan.rate), plan.target
        )
        return self._measure(descent.weights, losses)

    def _rounds(self, fit: MemberFit, plan: Plan) -> MemberFit:
        """Ever longer rounds of sampled batches, each with a falling rate and then a full-grid check.

        There is always one round: a child left equal to its parent would cost the ensemble a member.
        """
        start = fit.weights
        if plan.align:
            start = align(
                self.network, start, self.inputs, self.targets, self._errors(fit.values), self.random
            )
        descent = self.engine(Problem(self.network, self.inputs, self.targets, RATIO_WEIGHT), start)
        history, length = np.empty(0), plan.first_round
        while length > 0:
            step = np.arange(min(length, plan.most_steps - history.size))
            rates = plan.rate * np.minimum((step + 1) / WARM_UP_STEPS, 1) * (1 - step / step.size)
            batches = draw_batches(self._errors(fit.values), step.size, self.training.batch, self.random)
            history = np.concatenate([history, descent.run(batches, rates)])
            fit = self._measure(descent.weights, history)
            length = int(1.5 * length) if fit.loss > plan.target and history.size < plan.most_steps else 0
        return fit

    def _errors(self, values: np.ndarray) -> np.ndarray:
        return ((values - self.targets) ** 2).mean(axis=0)

    def _measure(self, weights: np.ndarray, history: np.ndarray | None = None) -> MemberFit:
        values = self.network.predict(weights, self.inputs)
        loss = float(self._errors(values).mean())
        return MemberFit(
            weights.astype(np.float32), values, loss, np.empty(0) if history is None else history
        )
