"""The coordinate network: ReLU layers, with a softplus on the outputs that must stay positive."""

from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Protocol

import numpy as np

from neural_enkf.methods.network import kernel
from neural_enkf.methods.network.settings import Shape

if TYPE_CHECKING:
    from neural_enkf.methods.network.modules import FieldModule

FIRST_LAYER_SLOPE = 2.0


class Form(Protocol):
    """What the fit and the filter ask of any network. Its weights are a float32 vector."""

    @property
    def parameter_count(self) -> int: ...

    def plain_start(self, random: np.random.Generator) -> np.ndarray: ...

    def spread_start(self, random: np.random.Generator) -> np.ndarray: ...

    def shifted(self, weights: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """The weights of x -> F(x + shift)."""

    def predict(self, weights: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Values (variable, point) at inputs (axis, point)."""

    def module(self) -> "FieldModule":
        """A new one, for the torch engine."""


@dataclass(frozen=True)
class Network:
    """The built-in `Form`. Its weights are laid out as `kernel` describes."""

    dimensions: int
    shape: Shape
    positive: tuple[bool, ...]

    @property
    def sizes(self) -> np.ndarray:
        return np.array([self.dimensions, *[self.shape.width] * self.shape.hidden_layers, len(self.positive)])

    @property
    def layer_shapes(self) -> list[tuple[int, int]]:
        return [(inputs + 1, outputs) for inputs, outputs in pairwise(self.sizes.tolist())]

    @property
    def parameter_count(self) -> int:
        return sum(rows * columns for rows, columns in self.layer_shapes)

    def first_layer(self, weights: np.ndarray) -> np.ndarray:
        """A view of the first layer: a row per axis, then the bias."""
        rows, columns = self.layer_shapes[0]
        return weights[: rows * columns].reshape(rows, columns)

    def plain_start(self, random: np.random.Generator) -> np.ndarray:
        """Weights drawn as torch.nn.Linear draws them."""
        layers = [
            random.uniform(-1, 1, rows * columns) / np.sqrt(rows - 1) for rows, columns in self.layer_shapes
        ]
        return np.concatenate(layers).astype(np.float32)

    def spread_start(self, random: np.random.Generator) -> np.ndarray:
        """Weights whose first layer bends at places spread over [-1, 1], so that no unit is wasted."""
        weights = self.plain_start(random)
        layer = self.first_layer(weights)
        directions = random.normal(size=layer[:-1].shape)
        layer[:-1] = FIRST_LAYER_SLOPE * directions / np.linalg.norm(directions, axis=0)
        layer[-1] = FIRST_LAYER_SLOPE * random.permutation(np.linspace(-1, 1, self.shape.width))
        return weights

    def shifted(self, weights: np.ndarray, shift: np.ndarray) -> np.ndarray:
        layer = self.first_layer(moved := weights.copy())
        layer[-1] += shift @ layer[:-1]
        return moved

    def module(self) -> "FieldModule":
        from neural_enkf.methods.network.modules import Perceptron  # the fused engine needs no torch

        return Perceptron(self.layer_shapes, self.positive)

    def predict(self, weights: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        weights, inputs = (np.ascontiguousarray(array, np.float32) for array in (weights, inputs))
        return kernel.evaluate(weights, self.sizes, np.array(self.positive), inputs)
