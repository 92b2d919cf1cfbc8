"""The user's own torch module, in the place of the built-in network."""

from collections.abc import Callable, Mapping
from copy import deepcopy
from functools import partial
from threading import Lock
from typing import Any

import numpy as np
import torch

from neural_enkf.errors import InputError
from neural_enkf.methods.network.modules import Shifted, one_torch_thread
from neural_enkf.support.user_code import load, location_of

POINTS_AT_ONCE = 4096  # in one forward pass, to save memory
TRIAL_POINTS = 7  # on which the shape of the output is checked; no flow has so many axes


class UserNetwork:
    """A `CoordinateNetwork` around the user's module.

    What the module does not train, such as random frequencies, is the same in every member.

    Args:
        module: Its class, or a reference to it such as "network.py:Smooth".
        arguments: The keywords that it is built with, after the numbers of inputs and of outputs.
        dimensions: The number of axes.
        positive: For each variable, whether it must stay positive.

    Raises:
        InputError: The module cannot be built, gives the wrong shape, or has nothing to train.
    """

    def __init__(
        self,
        module: str | Callable[..., Any],
        arguments: Mapping[str, Any],
        dimensions: int,
        positive: tuple[bool, ...],
    ) -> None:
        self.dimensions = dimensions
        self.positive = positive
        self._lock = Lock()  # all threads predict with the one module

        name = location_of(module) if isinstance(module, str) else getattr(module, "__name__", module)
        title = f"module: {name}"
        try:
            module_class = load(module) if isinstance(module, str) else module
            self._build = partial(module_class, dimensions, len(positive), **arguments)
            self._module = self._new_module(seed=0)
            shape = tuple(self._module.raw(torch.zeros(TRIAL_POINTS, dimensions)).shape)
        except Exception as error:  # the user's code may raise anything
            raise InputError(f"{title}: {type(error).__name__}: {error}") from error

        wanted = (TRIAL_POINTS, len(positive))
        if shape != wanted:
            raise InputError(f"{title}: gave the shape {shape} for {TRIAL_POINTS} points, and not {wanted}")
        self.parameter_count = self._module.row().size
        if self.parameter_count == dimensions:  # the row holds only the shift
            raise InputError(f"{title}: has no parameter to train")

    def _new_module(self, seed: int) -> Shifted:
        """Build the module from a seed, and leave torch's global generator as it was."""
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            inner = self._build()
        if not isinstance(inner, torch.nn.Module):
            raise TypeError(f"gave a {type(inner).__name__}, which is no torch.nn.Module")
        # Without dropout or running statistics, a row alone decides the fields.
        return Shifted(inner, self.dimensions, self.positive).float().eval()

    def module(self) -> Shifted:
        """Return a copy of the module, for the torch engine to train."""
        return deepcopy(self._module)

    def plain_start(self, random: np.random.Generator) -> np.ndarray:
        """Return the weights of a newly built module."""
        seed = int(random.integers(2**63))
        return self._new_module(seed).row()

    def spread_start(self, random: np.random.Generator) -> np.ndarray:
        """Return a plain start, since only the module knows how its weights are best drawn."""
        return self.plain_start(random)

    def shifted(self, weights: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """Return the weights of x -> F(x + shift)."""
        moved = weights.copy()
        moved[: self.dimensions] += shift
        return moved

    def predict(self, weights: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Return the values (variable, point) at the inputs (axis, point)."""
        with self._lock, one_torch_thread(), torch.no_grad():
            self._module.load_row(weights)
            places = torch.tensor(inputs.T, dtype=torch.float32)
            values = torch.cat([self._module(piece) for piece in places.split(POINTS_AT_ONCE)])
            return values.numpy().T.copy()
