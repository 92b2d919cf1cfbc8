"""Observations, and the operators that predict them from fields."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from neural_enkf.ensembles.space.geometry import Geometry
from neural_enkf.ensembles.space.kernels import grid_stencils
from neural_enkf.ensembles.space.meshes import Stencils


class Probes(NamedTuple):
    """Sensors that each read one variable at one place."""

    variables: np.ndarray
    stencils: Stencils


@dataclass(frozen=True)
class Operator:
    """`apply` maps fields (member, variable, point) at `points` alone to (member, observation).

    Naming the points lets a tempered step decode the networks at the sensors and nowhere else.
    """

    points: np.ndarray | slice
    apply: Callable[[np.ndarray], np.ndarray]
    probes: Probes | None = None  # if that is all that it does
    rough: bool = False  # a warp may trace a probe back as one place, and not as each point around it

    def __call__(self, fields: np.ndarray) -> np.ndarray:
        return self.apply(fields[:, :, self.points])


@dataclass(frozen=True)
class Observations:
    values: np.ndarray
    sigma: np.ndarray
    operator: Operator
    positions: np.ndarray | None = None  # (axis, observation), if they have a place

    def where(self, keep: np.ndarray) -> "Observations":
        operator = Operator(self.operator.points, lambda fields: self.operator.apply(fields)[:, keep])
        if probes := self.operator.probes:
            operator = weighted_sensors(probes.variables[keep], *(part[keep] for part in probes.stencils))
        positions = None if self.positions is None else self.positions[:, keep]
        return Observations(self.values[keep], self.sigma[keep], operator, positions)


def weighted_sensors(variables: np.ndarray, neighbours: np.ndarray, weights: np.ndarray) -> Operator:
    """Each sensor reads its variable as a weighted sum over its neighbours (sensor, neighbour)."""
    points, local = np.unique(neighbours, return_inverse=True)
    local = local.reshape(neighbours.shape)
    return Operator(
        points,
        lambda fields: (fields[:, variables[:, None], local] * weights).sum(axis=-1),
        Probes(variables, Stencils(neighbours, weights)),
    )


def grid_neighbours(geometry: Geometry, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points and weights of multilinear interpolation, which is constant beyond the outermost points.

    Solid cells are left out. Deep in a solid, all of a sensor's weights are zero.
    """
    assert geometry.axes is not None
    indices = []
    for axis, position, period in zip(geometry.axes, positions, geometry.periods, strict=True):
        if period:
            axis, position = np.append(axis, axis[0] + period), axis[0] + (position - axis[0]) % period
        indices.append(np.interp(position, axis, np.arange(axis.size)))
    periodic = tuple(period is not None for period in geometry.periods[::-1])
    points, weights = grid_stencils(
        np.stack(indices[::-1], axis=1), np.array(geometry.shape), periodic, geometry.numbers
    )
    # Sums are taken with x fastest.
    order = np.arange(points.shape[1]).reshape([2] * len(indices)).T.ravel()
    return points.take(order, axis=1), weights.take(order, axis=1)
