"""The torch engine: the same steps as the fused kernel, by autograd and on any device."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from neural_enkf.methods.network.engine import FitProblem
from neural_enkf.methods.network.kernel import SMALLEST_TARGET
from neural_enkf.methods.network.modules import FieldModule
from neural_enkf.methods.network.sampling import Batches


class TorchDescent:
    """A `Descent` by torch.

    Args:
        module: The network, whose weights are overwritten with `start`.
        optimiser: The module's Adam, which is made to forget the member before.
        backward: Computes the gradients of a loss.
        problem: What to minimise.
        start: The first weights.
    """

    def __init__(
        self,
        module: FieldModule,
        optimiser: Any,
        backward: Callable[[torch.Tensor], None],
        problem: FitProblem,
        start: np.ndarray,
    ) -> None:
        self.module = module
        self.optimiser = optimiser
        self.backward = backward
        self.ratio_weight = problem.ratio_weight
        self.weights = start.astype(np.float32)
        self.device = module.positive.device
        self.inputs = torch.tensor(problem.inputs.T, device=self.device)
        self.targets = torch.tensor(problem.targets.T, device=self.device)
        module.load_row(start)
        optimiser.state.clear()

    def loss(self, points: torch.Tensor, importance: torch.Tensor) -> torch.Tensor:
        """Return the loss on one batch of points, each weighted by its importance."""
        values = self.module(self.inputs[points])
        targets = self.targets[points]
        ratios = values / targets.clamp(min=float(SMALLEST_TARGET))
        ratios = torch.where(self.module.positive, ratios, 1)
        terms = (values - targets) ** 2 + self.ratio_weight * ratios.log() ** 2
        return (importance[:, None] * terms).mean()

    def run(self, batches: Batches, rates: np.ndarray, stop_below: float = 0.0) -> np.ndarray:
        """Take a step for each learning rate, and return the steps' losses. See `Descent.run`."""
        points = torch.tensor(batches.points, device=self.device)
        importance = torch.tensor(batches.importance, device=self.device)
        losses = []
        with torch.enable_grad():
            for step, rate in enumerate(rates):
                batch = step % len(points)
                loss = self.loss(points[batch], importance[batch])
                if loss.item() < stop_below:
                    break
                losses.append(loss.item())
                self.optimiser.param_groups[0]["lr"] = float(rate)
                self.optimiser.zero_grad()
                self.backward(loss)
                self.optimiser.step()
        self.weights = self.module.row()
        return np.array(losses)
