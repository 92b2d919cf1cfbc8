"""How a sensor reads the points around it: on a grid, on a curvilinear grid, or among scattered points."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from neural_enkf.ensembles.space.geometry import Geometry
from neural_enkf.sensors.curvilinear import on_curvilinear_grid
from neural_enkf.sensors.observations import grid_neighbours
from neural_enkf.sensors.scattered import among_scattered_points

# A wall may lie this many spacings beyond the outermost point: half a cell, and a little for rounding.
WALL_DISTANCE = 0.501
# Beside a wall's thin cells, half of one is less than a sensor's place is known to. So a sensor may always
# stand this share of the axis's length beyond the outermost point.
PLACE_TOLERANCE = 1e-4
# The first cells of a wedge have their centres far out in their triangles. So a grid whose first point is
# within this many spacings of 0 is taken to reach 0, which is the wedge's axis.
WEDGE_AXIS_DISTANCE = 0.8


class SensorStencils(NamedTuple):
    """The points that each sensor reads, and their weights.

    Attributes:
        points: The points' indices (sensor, neighbour).
        weights: Their weights (sensor, neighbour), which are all zero for a sensor in a solid.
        outside: Whether each sensor is outside the domain (sensor,).
    """

    points: np.ndarray
    weights: np.ndarray
    outside: np.ndarray


def interpolation(geometry: Geometry, positions: np.ndarray) -> SensorStencils:
    """Return the stencils that interpolate a field linearly at the sensors.

    Args:
        geometry: Where the field's values stand. The outermost points may be half a cell from the walls.
        positions: The sensors' places (axis, sensor).
    """
    if not positions.size:
        return SensorStencils(np.empty((0, 1), int), np.empty((0, 1)), np.empty(0, bool))

    if geometry.axes is not None:
        outside = _outside_rectilinear_grid(geometry, positions)
        points, weights = grid_neighbours(geometry, positions)
    elif geometry.shape and not any(geometry.periods):
        points, weights, outside = on_curvilinear_grid(geometry, positions.T, _extents(geometry.nodes))
    else:
        extents = _extents(geometry.coordinates)
        points, weights, outside = among_scattered_points(geometry, positions.T, extents)
    return SensorStencils(points, weights, outside)


def joined_stencils(parts: Sequence[tuple[np.ndarray, SensorStencils]], count: int) -> SensorStencils:
    """Join the stencils of groups of sensors, each given with a mask or the indices of its sensors.

    There are `count` sensors in all. A stencil with fewer points than the widest is filled up with repeats
    of them, which have no weight.
    """
    width = max((stencils.points.shape[1] for _, stencils in parts), default=1)
    joined = SensorStencils(np.zeros((count, width), int), np.zeros((count, width)), np.zeros(count, bool))
    for sensors, stencils in parts:
        own_width = stencils.points.shape[1]
        joined.points[sensors] = stencils.points[:, np.arange(width) % own_width]
        joined.weights[sensors, :own_width] = stencils.weights
        joined.outside[sensors] = stencils.outside
    return joined


def _extents(coordinates: np.ndarray) -> np.ndarray:
    """Return the length that coordinates (axis, point) span along each axis, or 1 where they span none."""
    extents = np.ptp(coordinates, axis=1)
    return np.where(extents > 0, extents, 1)


def _outside_rectilinear_grid(geometry: Geometry, positions: np.ndarray) -> np.ndarray:
    """Mark the sensors that stand beyond a wall. A periodic axis has no walls."""
    assert geometry.axes is not None
    outside = np.zeros(positions.shape[1], bool)
    for axis, position, period in zip(geometry.axes, positions, geometry.periods, strict=True):
        low, high = _walls(axis)
        if period is None:
            outside |= (position < low) | (position > high)
    return outside


def _walls(axis: np.ndarray) -> tuple[float, float]:
    """Return the lowest and the highest place that a sensor may have along an axis, from its coordinates."""
    end_spacings = np.diff(axis)[[0, -1]]
    margins = np.maximum(WALL_DISTANCE * end_spacings, PLACE_TOLERANCE * np.ptp(axis))
    low = axis[0] - margins[0]
    high = axis[-1] + margins[1]
    if axis[0] < WEDGE_AXIS_DISTANCE * end_spacings[0]:
        low = min(low, 0)
    return low, high
