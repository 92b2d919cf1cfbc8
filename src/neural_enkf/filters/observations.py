"""Observations, and the operators that predict them from fields."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np


@dataclass(frozen=True)
class Operator:
    """`apply` maps fields (member, variable, point) at `points` alone to (member, observation).

    Naming the points lets a tempered step decode the networks at the sensors and nowhere else.
    """

    points: np.ndarray | slice
    apply: Callable[[np.ndarray], np.ndarray]

    def __call__(self, fields: np.ndarray) -> np.ndarray:
        return self.apply(fields[:, :, self.points])


@dataclass(frozen=True)
class Observations:
    values: np.ndarray
    sigma: np.ndarray
    operator: Operator

    def where(self, keep: np.ndarray) -> "Observations":
        operator = Operator(self.operator.points, lambda fields: self.operator.apply(fields)[:, keep])
        return Observations(self.values[keep], self.sigma[keep], operator)


def weighted_sensors(variables: np.ndarray, neighbours: np.ndarray, weights: np.ndarray) -> Operator:
    """Each sensor reads its variable as a weighted sum over its neighbours (sensor, neighbour)."""
    points, local = np.unique(neighbours, return_inverse=True)
    local = local.reshape(neighbours.shape)
    return Operator(points, lambda fields: (fields[:, variables[:, None], local] * weights).sum(axis=-1))


def grid_sensors(axes: Sequence[np.ndarray], positions: np.ndarray, variables: np.ndarray) -> Operator:
    """Multilinear interpolation, constant beyond the outermost points.

    `axes` ascend and are in the order of the array's dimensions, as are the rows of `positions`.
    """
    sides = []
    for axis, position in zip(axes, positions, strict=True):
        index = np.interp(position, axis, np.arange(axis.size))
        below = np.floor(index).astype(int)
        sides.append([(below, 1 - (index - below)), (np.minimum(below + 1, axis.size - 1), index - below)])
    shape = [axis.size for axis in axes]
    corners = [tuple(zip(*corner, strict=True)) for corner in product(*sides)]
    neighbours = np.stack([np.ravel_multi_index(indices, shape) for indices, _ in corners], axis=1)
    return weighted_sensors(variables, neighbours, np.stack([np.prod(w, axis=0) for _, w in corners], axis=1))
