"""Observations, and the operators that predict them from fields."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from neural_enkf.ensembles.space.geometry import Geometry
from neural_enkf.ensembles.space.kernels import grid_stencils
from neural_enkf.ensembles.space.meshes import Stencils


class Probes(NamedTuple):
    """Sensors that each read one variable, at one place or along one line.

    Attributes:
        variables: The index of the variable that each sensor reads (sensor,).
        stencils: The points around each sensor, and their weights in its reading (sensor, neighbour).
    """

    variables: np.ndarray
    stencils: Stencils


@dataclass(frozen=True)
class Operator:
    """An observation operator, which predicts the observations from each member's fields.

    Attributes:
        points: The points that it reads. Naming them lets a tempered step decode the networks at the
            sensors and nowhere else.
        apply: Maps fields (member, variable, point), at `points` alone, to (member, observation).
        probes: The sensors that it stands for, if all that it does is to read them.
        rough: Whether a warp may trace a probe back as one place, and not as each point around it.
        lines: Marks the probes that read along a line, and so are at no one place. It is None if none does.
        parts: The two operators that it joins, if it does, each with the mask of its observations.
        for_parameters: If it reads the ensemble's parameters too, this returns the operator for new values
            (member, parameter) of those.
    """

    points: np.ndarray | slice
    apply: Callable[[np.ndarray], np.ndarray]
    probes: Probes | None = None
    rough: bool = False
    lines: np.ndarray | None = None
    parts: tuple[tuple[np.ndarray, "Operator"], ...] = ()
    for_parameters: Callable[[np.ndarray], "Operator"] | None = None

    def __call__(self, fields: np.ndarray) -> np.ndarray:
        """Return the predictions (member, observation) from whole fields (member, variable, point)."""
        return self.apply(fields[:, :, self.points])

    def with_parameters(self, parameters: np.ndarray) -> "Operator":
        """Return the operator for members whose parameters (member, parameter) an update has changed."""
        if self.parts:
            (is_first, first), (_, second) = self.parts
            return joined_operator(
                is_first, first.with_parameters(parameters), second.with_parameters(parameters)
            )
        return self.for_parameters(parameters) if self.for_parameters else self


@dataclass(frozen=True)
class Observations:
    """The measurements that one analysis uses.

    Attributes:
        values: What was measured (observation,).
        sigma: The standard deviation of each one's error (observation,).
        operator: Predicts them from fields.
        positions: Where they were measured (axis, observation), if they have a place. It is NaN for one
            that has none among others that do.
        ends: The far ends of their lines (axis, observation), where a point sensor has its own position.
            It is None if there is no line.
    """

    values: np.ndarray
    sigma: np.ndarray
    operator: Operator
    positions: np.ndarray | None = None
    ends: np.ndarray | None = None

    def where(self, keep: np.ndarray) -> "Observations":
        """Return only the observations that `keep` selects, with an operator that predicts only those."""
        operator = _restricted(self.operator, keep)
        positions = None if self.positions is None else self.positions[:, keep]
        ends = None if self.ends is None else self.ends[:, keep]
        return Observations(self.values[keep], self.sigma[keep], operator, positions, ends)

    @property
    def locations(self) -> np.ndarray:
        """All that says where each observation was made (number, observation): its place, and any far end."""
        assert self.positions is not None
        return self.positions if self.ends is None else np.vstack([self.positions, self.ends])


def _restricted(operator: Operator, keep: np.ndarray) -> Operator:
    """Return an operator for the observations that `keep` selects."""
    if operator.probes is not None:
        variables, stencils = operator.probes
        lines = None if operator.lines is None else operator.lines[keep]
        return weighted_sensors(variables[keep], stencils.points[keep], stencils.weights[keep], lines)
    if operator.parts:
        (is_first, first), (is_second, second) = operator.parts
        first = _restricted(first, keep[is_first])
        second = _restricted(second, keep[is_second])
        return joined_operator(is_first[keep], first, second)

    def apply(fields: np.ndarray) -> np.ndarray:
        return operator.apply(fields)[:, keep]

    def for_parameters(parameters: np.ndarray) -> Operator:
        return _restricted(operator.with_parameters(parameters), keep)

    return Operator(operator.points, apply, for_parameters=for_parameters)


def joined_operator(is_first: np.ndarray, first: Operator, second: Operator) -> Operator:
    """Return an operator for the observations of two others. The mask marks those of the first."""
    if is_first.all():  # so that it keeps its probes
        return first

    def apply(fields: np.ndarray) -> np.ndarray:
        predicted = np.empty((len(fields), is_first.size))
        predicted[:, is_first] = first(fields)
        predicted[:, ~is_first] = second(fields)
        return predicted

    return Operator(slice(None), apply, parts=((is_first, first), (~is_first, second)))


def weighted_sensors(
    variables: np.ndarray, neighbours: np.ndarray, weights: np.ndarray, lines: np.ndarray | None = None
) -> Operator:
    """Return the operator of sensors that each read a weighted sum of one variable.

    Args:
        variables: The index of the variable that each sensor reads (sensor,).
        neighbours: The points that each sensor reads (sensor, neighbour).
        weights: Their weights (sensor, neighbour).
        lines: Marks those that read along a line, if any does.
    """
    points, among_points = np.unique(neighbours, return_inverse=True)
    among_points = among_points.reshape(neighbours.shape)

    def apply(fields: np.ndarray) -> np.ndarray:
        at_neighbours = fields[:, variables[:, None], among_points]  # (member, sensor, neighbour)
        return (at_neighbours * weights).sum(axis=-1)

    return Operator(points, apply, Probes(variables, Stencils(neighbours, weights)), lines=lines)


def grid_neighbours(geometry: Geometry, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the points and the weights of multilinear interpolation, both (sensor, neighbour).

    The interpolation is constant beyond the outermost points. Solid cells are left out, and deep in a solid
    all of a sensor's weights are zero.

    Args:
        geometry: A rectilinear grid.
        positions: The sensors' places (axis, sensor).
    """
    assert geometry.axes is not None
    indices = []
    for axis, position, period in zip(geometry.axes, positions, geometry.periods, strict=True):
        indices.append(_fractional_index(axis, position, period))

    # The kernel takes the axes in the order of the grid's dimensions, with x last.
    places = np.stack(indices[::-1], axis=1)
    periodic = tuple(period is not None for period in geometry.periods[::-1])
    points, weights = grid_stencils(places, np.array(geometry.shape), periodic, geometry.numbers)

    # The corners' order sets the rounding of a sensor's sum, which is taken with x fastest.
    corners = np.arange(points.shape[1]).reshape([2] * len(indices))
    order = corners.T.ravel()
    return points.take(order, axis=1), weights.take(order, axis=1)


def _fractional_index(axis: np.ndarray, position: np.ndarray, period: float | None) -> np.ndarray:
    """Return where positions lie among an axis's coordinates: 2.5 is halfway from index 2 to index 3."""
    if period:
        position = axis[0] + (position - axis[0]) % period
        axis = np.append(axis, axis[0] + period)
    return np.interp(position, axis, np.arange(axis.size))
