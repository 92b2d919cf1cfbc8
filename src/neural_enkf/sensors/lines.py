"""The mean of a field along a straight line, as a laser or an interferometer reads it.

The mean is a weighted sum of what point sensors along the line would read. So it has a stencil like theirs,
only with more points. A solid has no value, and the mean is over the rest of the line.
"""

from dataclasses import replace

import numpy as np

from neural_enkf.ensembles.space.geometry import Geometry
from neural_enkf.sensors.interpolation import SensorStencils, interpolation, joined_stencils

# Two-point Gauss quadrature on the interval from 0 to 1. It is exact for a cubic, which is what trilinear
# interpolation gives along a line through one cell.
GAUSS_PLACES = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)

# Where the cells' borders are not known, a line is cut into equal pieces: first so many, and then more,
# until there is a piece for each point that it reads.
FEWEST_PIECES = 128
REFINEMENT = 4


def line_means(geometry: Geometry, starts: np.ndarray, ends: np.ndarray) -> SensorStencils:
    """Return the stencils that give a field's mean along each line.

    A line counts as outside if any part of it is. One that is wholly in a solid has no weight at all.

    Args:
        geometry: Where the field's values stand.
        starts: The lines' first ends (axis, line).
        ends: Their second ends. On a ring, a line with an end beyond the border crosses that border.
    """
    count = starts.shape[1]
    parts = []
    for line in range(count):
        parts.append((np.array([line]), _line_mean(geometry, starts[:, line], ends[:, line])))
    return joined_stencils(parts, count)


def _line_mean(geometry: Geometry, start: np.ndarray, end: np.ndarray) -> SensorStencils:
    """Return the stencil (1, neighbour) of one line."""
    if interpolation(geometry, np.stack([start, end], axis=1)).outside.any():
        return SensorStencils(np.zeros((1, 1), int), np.zeros((1, 1)), np.ones(1, bool))
    if geometry.axes is not None:
        return _integrated(geometry, start, end, _crossings(geometry, start, end))

    pieces = FEWEST_PIECES
    while True:
        stencil = _integrated(geometry, start, end, np.linspace(0, 1, pieces + 1))
        if stencil.points.size <= pieces:
            return stencil
        pieces *= REFINEMENT


def _crossings(geometry: Geometry, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Return the shares of a line's length at which it passes a node or a face of a rectilinear grid.

    They rise from 0 to 1. Between two of them, the interpolated field is one polynomial.
    """
    assert geometry.axes is not None
    shares = [np.array([0.0, 1.0])]
    for nodes, first, last, period in zip(geometry.axes, start, end, geometry.periods, strict=True):
        if first == last:
            continue
        if period:
            lowest_turn, highest_turn = np.sort((np.array([first, last]) - nodes[0]) // period)
            turns = np.arange(lowest_turn, highest_turn + 2)
            nodes = np.ravel(nodes + period * turns[:, None])
        faces = (nodes[:-1] + nodes[1:]) / 2
        shares.append((np.concatenate([nodes, faces]) - first) / (last - first))
    return np.unique(np.concatenate(shares).clip(0, 1))


def _integrated(geometry: Geometry, start: np.ndarray, end: np.ndarray, cuts: np.ndarray) -> SensorStencils:
    """Return a line's stencil (1, neighbour), by quadrature between the shares `cuts` of its length."""
    piece_lengths = np.diff(cuts)
    shares = np.ravel(cuts[:-1, None] + piece_lengths[:, None] * GAUSS_PLACES)
    lengths = np.repeat(piece_lengths, GAUSS_PLACES.size)
    places = start[:, None] + (end - start)[:, None] * shares
    points, weights, outside = interpolation(geometry, places)
    leaves_domain = np.array([outside.any()])
    lengths[_is_in_solid_cell(geometry, places)] = 0

    weights = weights * lengths[:, None]
    is_read = weights > 0
    if not is_read.any():
        return SensorStencils(np.zeros((1, 1), int), np.zeros((1, 1)), leaves_domain)
    distinct_points, among_them = np.unique(points[is_read], return_inverse=True)
    summed = np.bincount(among_them, weights[is_read])
    return SensorStencils(distinct_points[None], summed[None] / summed.sum(), leaves_domain)


def _is_in_solid_cell(geometry: Geometry, places: np.ndarray) -> np.ndarray:
    """Mark the places (axis, place) whose nearest node is solid.

    Interpolation alone would carry the fluid's values half a cell into the solid.
    """
    if not geometry.solid.any():
        return np.zeros(places.shape[1], bool)
    all_nodes = replace(geometry, solid=np.zeros_like(geometry.solid))
    nodes, weights, _ = interpolation(all_nodes, places)
    nearest = nodes[np.arange(len(nodes)), weights.argmax(axis=1)]
    return geometry.solid[nearest]
