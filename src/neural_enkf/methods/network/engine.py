"""What an engine is, and the default one."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from neural_enkf.methods.network import kernel
from neural_enkf.methods.network.architecture import Form, Network
from neural_enkf.methods.network.sampling import Batches


class Problem(NamedTuple):
    """Minimise the mean of error^2, plus ratio_weight * log(value / target)^2 on positive variables."""

    network: Form
    inputs: np.ndarray  # (axis, point), float32
    targets: np.ndarray  # (variable, point), float32
    ratio_weight: float = 0.0


class Descent(Protocol):
    """Adam on one member. It keeps its moments between calls and leaves its result in `weights`."""

    weights: np.ndarray

    def run(self, batches: Batches, rates: np.ndarray, stop_below: float = 0.0) -> np.ndarray:
        """Take a step per rate until a batch's loss is below `stop_below`; return the steps' losses."""


Engine = Callable[[Problem, np.ndarray], Descent]


class FusedDescent:
    def __init__(self, problem: Problem, start: np.ndarray) -> None:
        self.weights = start.astype(np.float32)
        self.moments = np.zeros((2, start.size), np.float32)
        self.steps = 0
        network, inputs, targets, ratio_weight = problem
        assert isinstance(network, Network)
        self.problem = (network.sizes, np.array(network.positive), np.float32(ratio_weight), inputs, targets)

    def run(self, batches: Batches, rates: np.ndarray, stop_below: float = 0.0) -> np.ndarray:
        losses = kernel.descend(
            self.weights, self.moments, self.steps, *self.problem, *batches, rates, stop_below
        )
        self.steps += losses.size
        return losses
