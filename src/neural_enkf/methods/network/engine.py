"""An engine takes Adam's steps for one member. This file has its protocol, and the default engine."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from neural_enkf.methods.network import kernel
from neural_enkf.methods.network.architecture import CoordinateNetwork, Network
from neural_enkf.methods.network.sampling import Batches


class FitProblem(NamedTuple):
    """Minimise the mean of error², plus ratio_weight * log(value / target)² on the positive variables.

    Attributes:
        network: The network whose weights are sought.
        inputs: The coordinates (axis, point), in float32.
        targets: The values to fit (variable, point), in float32.
        ratio_weight: The weight of the logarithmic term.
    """

    network: CoordinateNetwork
    inputs: np.ndarray
    targets: np.ndarray
    ratio_weight: float = 0.0


class Descent(Protocol):
    """Adam on one member. It keeps its moments between calls, and leaves its result in `weights`."""

    weights: np.ndarray

    def run(self, batches: Batches, rates: np.ndarray, stop_below: float = 0.0) -> np.ndarray:
        """Take some steps, and return the loss before each.

        Args:
            batches: The points of each step. If there are fewer batches than steps, they are used again.
            rates: The learning rate of each step.
            stop_below: No further step is taken once a batch's loss is below this.
        """


Engine = Callable[[FitProblem, np.ndarray], Descent]  # is given a problem and the first weights


class FusedDescent:
    """A `Descent` by the numba kernel, for the built-in network, from the weights `start`."""

    def __init__(self, problem: FitProblem, start: np.ndarray) -> None:
        assert isinstance(problem.network, Network)
        self.problem = problem
        self.sizes = problem.network.sizes
        self.positive = np.array(problem.network.positive)
        self.weights = start.astype(np.float32)
        self.moments = np.zeros((2, start.size), np.float32)
        self.steps = 0

    def run(self, batches: Batches, rates: np.ndarray, stop_below: float = 0.0) -> np.ndarray:
        """Take a step for each learning rate, and return the steps' losses. See `Descent.run`."""
        losses = kernel.descend(
            self.weights,
            self.moments,
            self.steps,
            self.sizes,
            self.positive,
            np.float32(self.problem.ratio_weight),
            self.problem.inputs,
            self.problem.targets,
            batches.points,
            batches.importance,
            rates,
            stop_below,
        )
        self.steps += losses.size
        return losses
