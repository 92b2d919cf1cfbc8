"""The user's own torch module, in the place of the built-in network."""

from collections.abc import Callable, Mapping
from copy import deepcopy
from threading import Lock
from typing import Any

import numpy as np
import torch

from neural_enkf.errors import InputError
from neural_enkf.methods.network.modules import Shifted, one_torch_thread
from neural_enkf.support.user_code import load

POINTS_AT_ONCE = 4096


class OwnNetwork:
    """A `Form`. What the module does not train, such as random frequencies, is the same in every member."""

    def __init__(
        self,
        named: str | Callable[..., Any],
        arguments: Mapping[str, Any],
        dimensions: int,
        positive: tuple[bool, ...],
    ) -> None:
        self.dimensions, self.positive, self._lock = dimensions, positive, Lock()
        title = f"module: {named if isinstance(named, str) else getattr(named, '__name__', named)}"
        try:
            build = load(named) if isinstance(named, str) else named
            self._build = lambda: build(dimensions, len(positive), **arguments)
            self._module = self._drawn(0)
            shape = tuple(self._module.raw(torch.zeros(7, dimensions)).shape)
        except Exception as error:  # the user's code may raise anything
            raise InputError(f"{title}: {type(error).__name__}: {error}") from error
        if shape != (7, len(positive)):
            raise InputError(f"{title}: gave the shape {shape} for 7 points, and not {(7, len(positive))}")
        self.parameter_count = self._module.row().size
        if self.parameter_count == dimensions:
            raise InputError(f"{title}: has no parameter to train")

    def _drawn(self, seed: int) -> Shifted:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            if not isinstance(inner := self._build(), torch.nn.Module):
                raise TypeError(f"gave a {type(inner).__name__}, which is no torch.nn.Module")
        # Without dropout or running statistics, so that a row alone decides the fields.
        return Shifted(inner, self.dimensions, self.positive).float().eval()

    def module(self) -> Shifted:
        return deepcopy(self._module)

    def plain_start(self, random: np.random.Generator) -> np.ndarray:
        return self._drawn(int(random.integers(2**63))).row()

    spread_start = plain_start

    def shifted(self, weights: np.ndarray, shift: np.ndarray) -> np.ndarray:
        moved = weights.copy()
        moved[: self.dimensions] += shift
        return moved

    def predict(self, weights: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        with self._lock, one_torch_thread(), torch.no_grad():
            self._module.load_row(weights)
            places = torch.tensor(inputs.T, dtype=torch.float32).split(POINTS_AT_ONCE)
            return torch.cat([self._module(some) for some in places]).numpy().T.copy()
