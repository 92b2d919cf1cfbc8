"""The torch engine: the same steps as the fused kernel, by autograd and on any device."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from neural_enkf.methods.network.engine import Problem
from neural_enkf.methods.network.kernel import SMALLEST_TARGET
from neural_enkf.methods.network.modules import FieldModule
from neural_enkf.methods.network.sampling import Batches


class TorchDescent:
    """Takes over a module and its optimiser, which forgets the member before."""

    def __init__(
        self,
        module: FieldModule,
        optimiser: Any,
        backward: Callable[[torch.Tensor], None],
        problem: Problem,
        start: np.ndarray,
    ) -> None:
        self.module, self.optimiser, self.backward, self.problem = module, optimiser, backward, problem
        self.weights, self.device = start.astype(np.float32), module.positive.device
        module.load_row(start)
        optimiser.state.clear()
        self.inputs = torch.tensor(problem.inputs.T, device=self.device)
        self.targets = torch.tensor(problem.targets.T, device=self.device)

    def loss(self, points: torch.Tensor, importance: torch.Tensor) -> torch.Tensor:
        values, targets = self.module(self.inputs[points]), self.targets[points]
        ratios = torch.where(self.module.positive, values / targets.clamp(min=float(SMALLEST_TARGET)), 1)
        terms = (values - targets) ** 2 + self.problem.ratio_weight * ratios.log() ** 2
        return (importance[:, None] * terms).mean()

    def run(self, batches: Batches, rates: np.ndarray, stop_below: float = 0.0) -> np.ndarray:
        points, importance = (torch.tensor(array, device=self.device) for array in batches)
        losses = []
        with torch.enable_grad():
            for step, rate in enumerate(rates):
                loss = self.loss(points[step % len(points)], importance[step % len(points)])
                if loss.item() < stop_below:
                    break
                losses.append(loss.item())
                self.optimiser.param_groups[0]["lr"] = float(rate)
                self.optimiser.zero_grad()
                self.backward(loss)
                self.optimiser.step()
        self.weights = self.module.row()
        return np.array(losses)
