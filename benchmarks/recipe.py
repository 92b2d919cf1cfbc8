"""The Sod experiment trained by the authors' recipe in plain PyTorch: the baseline for speed.

Full-batch float32 Adam at 1e-2 for a fresh first network and 1e-3 along the chain, to a mean loss
of 2e-6 or 20,000 steps. It has this package's solver, chain and update, flushes denormals and uses
torch's fused Adam, so only the training differs and nothing holds it back.
"""

import copy
import sys
from itertools import pairwise

import measure  # noqa: F401  # isort: split
import numpy as np
import torch
from torch import nn

from neural_enkf.methods.chains.chain import NO_PARENT, build_chain
from neural_enkf.methods.representations.scaling import Scaling
from neural_enkf.methods.updates.kalman import stochastic
from neural_enkf.runs.cases.config import Config
from neural_enkf.support.randomness import generator
from studies.twin import Twin


class PlainNetwork(nn.Module):
    def __init__(self, sizes: list[int], positive: tuple[bool, ...]) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        for inputs, outputs in pairwise(sizes):
            layers += [nn.Linear(inputs, outputs), nn.ReLU(inplace=True)]
        self.layers = nn.Sequential(*layers[:-1])
        self.positive = torch.tensor(positive)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        raw = self.layers(x)
        return torch.where(self.positive, nn.functional.softplus(raw), raw)


def train(network: nn.Module, x: torch.Tensor, target: torch.Tensor, rate: float, most_steps: int) -> int:
    optimiser = torch.optim.Adam(network.parameters(), rate, fused=True)
    for step in range(most_steps):
        loss = nn.functional.mse_loss(network(x), target)
        if loss.item() < 2e-6:
            return step
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
    return most_steps


def use_one_fast_core() -> None:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)


def run_sod(seed: int) -> None:
    torch.manual_seed(seed)
    case = Config().case("sod")
    twin = Twin(case, seed)
    x = torch.tensor(twin.mesh.T, dtype=torch.float32)
    sizes = [1, *[case.network.width] * case.network.hidden_layers, 3]
    states = twin.initial_states(twin.draw_parameters(case.members))
    errors, steps = [], 0
    for cycle, truth in list(enumerate(twin.truths()))[1:]:
        states = twin.forecast(states, twin.interval)
        scaling = Scaling.of(twin.as_ensemble(states))
        targets = torch.tensor(scaling.apply(states).transpose(0, 2, 1).copy(), dtype=torch.float32)
        fitted: dict[int, nn.Module] = {}
        for member, parent in zip(*build_chain([states.reshape(len(states), -1)]), strict=True):
            first = parent == NO_PARENT
            fitted[member] = (
                PlainNetwork(sizes, case.flow.positive) if first else copy.deepcopy(fitted[parent])
            )
            steps += train(fitted[member], x, targets[member], 1e-2 if first else 1e-3, 20_000)

        networks = [fitted[member] for member in range(len(states))]
        seen = twin.observe(truth, cycle)
        with torch.no_grad():
            rows = np.array([nn.utils.parameters_to_vector(n.parameters()).numpy() for n in networks])
            rows = stochastic(
                rows, seen.operator(states), seen.values, seen.sigma, generator(seed, "update", cycle)
            )
            for network, row in zip(networks, rows, strict=True):
                nn.utils.vector_to_parameters(torch.tensor(row, dtype=torch.float32), network.parameters())
            states = scaling.undo(np.array([network(x).numpy().T for network in networks]))
        errors.append(np.sqrt(((states.mean(axis=0) - truth) ** 2).mean(axis=1)))
    print(f"{steps} Adam steps; mean RMSE of rho, u, p: {np.mean(errors, axis=0).round(3)}")


if __name__ == "__main__":
    use_one_fast_core()
    run_sod(int(sys.argv[1]))
