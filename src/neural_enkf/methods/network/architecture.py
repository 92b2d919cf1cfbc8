"""A coordinate network maps a place to the values of the variables there."""

from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Protocol

import numpy as np

from neural_enkf.methods.network import kernel
from neural_enkf.methods.network.settings import Shape

if TYPE_CHECKING:
    from neural_enkf.methods.network.modules import FieldModule

FIRST_LAYER_SLOPE = 2.0  # of each unit in a spread start


class CoordinateNetwork(Protocol):
    """What the fit and the filter ask of any network. Its weights are passed in, as a float32 vector."""

    @property
    def parameter_count(self) -> int:
        """The length of the vector of weights."""

    def plain_start(self, random: np.random.Generator) -> np.ndarray:
        """Return random weights, drawn as torch would draw them."""

    def spread_start(self, random: np.random.Generator) -> np.ndarray:
        """Return random weights that suit coordinates in [-1, 1]."""

    def shifted(self, weights: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """Return the weights of x -> F(x + shift), where F has `weights` and `shift` is per axis."""

    def predict(self, weights: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Return the values (variable, point) at the inputs (axis, point)."""

    def module(self) -> "FieldModule":
        """Return the network as a new torch module, for the torch engine."""


@dataclass(frozen=True)
class Network:
    """The built-in `CoordinateNetwork`: ReLU layers, with a softplus on each output that must stay positive.

    Its weights are laid out as kernel.py describes.

    Attributes:
        dimensions: The number of axes.
        shape: The hidden layers.
        positive: For each variable, whether it must stay positive.
        first_layer_slope: The steepness of each unit of the first layer in `spread_start`.
    """

    dimensions: int
    shape: Shape
    positive: tuple[bool, ...]
    first_layer_slope: float = FIRST_LAYER_SLOPE

    @property
    def sizes(self) -> np.ndarray:
        """The number of inputs, of units in each hidden layer, and of outputs."""
        hidden = [self.shape.width] * self.shape.hidden_layers
        return np.array([self.dimensions, *hidden, len(self.positive)])

    @property
    def layer_shapes(self) -> list[tuple[int, int]]:
        """The shape of each layer's matrix, whose last row is the bias."""
        return [(inputs + 1, outputs) for inputs, outputs in pairwise(self.sizes.tolist())]

    @property
    def parameter_count(self) -> int:
        """The length of the vector of weights."""
        return sum(rows * columns for rows, columns in self.layer_shapes)

    def first_layer(self, weights: np.ndarray) -> np.ndarray:
        """Return a view of the first layer's matrix: a row for each axis, and then the bias."""
        rows, columns = self.layer_shapes[0]
        return weights[: rows * columns].reshape(rows, columns)

    def plain_start(self, random: np.random.Generator) -> np.ndarray:
        """Return weights drawn as torch.nn.Linear draws them."""
        layers = []
        for rows, columns in self.layer_shapes:
            inputs = rows - 1
            layers.append(random.uniform(-1, 1, rows * columns) / np.sqrt(inputs))
        return np.concatenate(layers).astype(np.float32)

    def spread_start(self, random: np.random.Generator) -> np.ndarray:
        """Return weights whose first layer bends at places spread over [-1, 1], so that no unit is wasted."""
        weights = self.plain_start(random)
        layer = self.first_layer(weights)
        directions = random.normal(size=layer[:-1].shape)
        layer[:-1] = self.first_layer_slope * directions / np.linalg.norm(directions, axis=0)
        bends = random.permutation(np.linspace(-1, 1, self.shape.width))
        layer[-1] = self.first_layer_slope * bends
        return weights

    def shifted(self, weights: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """Return the weights of x -> F(x + shift), which differ only in the first layer's bias."""
        moved = weights.copy()
        layer = self.first_layer(moved)
        layer[-1] += shift @ layer[:-1]
        return moved

    def predict(self, weights: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Return the values (variable, point) at the inputs (axis, point)."""
        weights = np.ascontiguousarray(weights, np.float32)
        inputs = np.ascontiguousarray(inputs, np.float32)
        return kernel.evaluate(weights, self.sizes, np.array(self.positive), inputs)

    def module(self) -> "FieldModule":
        """Return the network as a new torch module."""
        from neural_enkf.methods.network.modules import Perceptron  # the fused engine needs no torch

        return Perceptron(self.layer_shapes, self.positive)
