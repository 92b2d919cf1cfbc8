"""The torch engine: the same steps as the fused kernel, by autograd and on any device."""

import numpy as np
import torch

from neural_enkf.network.engine import Problem
from neural_enkf.network.kernel import SATURATION, SMALLEST_TARGET
from neural_enkf.network.sampling import Batches


class TorchDescent:
    def __init__(self, problem: Problem, start: np.ndarray, device: torch.device | str = "cpu") -> None:
        self.weights = start.astype(np.float32)
        self.problem, self.device = problem, device
        self.parameter = torch.nn.Parameter(torch.tensor(self.weights, device=device))
        self.optimiser = torch.optim.Adam([self.parameter])
        self.inputs = torch.tensor(problem.inputs.T, device=device)
        self.targets = torch.tensor(problem.targets.T, device=device)
        self.positive = torch.tensor(problem.network.positive, device=device)

    def loss(self, points: torch.Tensor, importance: torch.Tensor) -> torch.Tensor:
        raw, targets = self.inputs[points], self.targets[points]
        shapes = self.problem.network.layer_shapes
        for depth, layer in enumerate(self.parameter.split([rows * columns for rows, columns in shapes])):
            matrix = layer.view(shapes[depth])
            raw = torch.addmm(matrix[-1], raw.relu() if depth else raw, matrix[:-1])
        soft = torch.nn.functional.softplus(raw.clamp(min=-float(SATURATION)))
        log_ratio = torch.log(soft / targets.clamp(min=float(SMALLEST_TARGET)))
        terms = (torch.where(self.positive, soft, raw) - targets) ** 2
        return (
            importance[:, None] * (terms + self.problem.ratio_weight * self.positive * log_ratio**2)
        ).mean()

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
                loss.backward()
                self.optimiser.step()
        self.weights = self.parameter.detach().cpu().numpy().copy()
        return np.array(losses)
