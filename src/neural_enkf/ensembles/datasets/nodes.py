"""A file's nodes as a geometry: on a rectilinear grid if they stand on one, however they are listed."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from neural_enkf.ensembles.space.geometry import Geometry, index_type

ROUNDINGS = (0.0, 1e-10, 1e-7, 1e-5)  # of an axis's length, by which a file may misplace a node
PERIOD_ROUNDING = 1e-6  # of a ring's length, by which its two ends may miss each other
MOST_CELLS_PER_NODE = 3  # nodes that fill less of their grid are scattered points


@dataclass(frozen=True)
class Nodes:
    """A file's nodes, and their places in a geometry.

    Attributes:
        geometry: The geometry, which is solid where the file has no node.
        cells: For each of the file's nodes, its index among the geometry's. Two may share one, as the ends
            of a ring do.
    """

    geometry: Geometry
    cells: np.ndarray

    def owners(self, usable: np.ndarray) -> np.ndarray:
        """Return, for each of the geometry's nodes, the file's first usable node there, or -1.

        Args:
            usable: A mask over the file's nodes.
        """
        owners = np.full(self.geometry.solid.size, -1, self.cells.dtype)
        nodes = np.flatnonzero(usable)[::-1]  # backwards, so that the first is written last
        owners[self.cells[nodes]] = nodes
        return owners

    def restricted(self, usable: np.ndarray) -> Geometry:
        """Return the geometry, solid wherever the mask `usable` has none of the file's nodes."""
        return replace(self.geometry, solid=self.owners(usable) < 0)


def listed_positions(positions: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return positions that are given as an array per axis as one array (node, axis)."""
    return np.stack([values.ravel() for values in positions.values()], axis=1)


def arrange(positions: Sequence[np.ndarray], periods: Sequence[float | None]) -> Nodes:
    """Arrange a file's nodes as a rectilinear grid, or else as a curvilinear one or as scattered points.

    Args:
        positions: Per axis, each node's position, in the shape of the file's grid.
        periods: Per axis, the length of its ring, or None if it is none.
    """
    for rounding in ROUNDINGS:
        nodes = _on_rectilinear_grid(positions, periods, rounding)
        if nodes is not None:
            return nodes

    shape = positions[0].shape
    count = positions[0].size
    is_curvilinear = len(positions) > 1 and len(shape) == len(positions)
    listed = np.array([values.ravel() for values in positions])
    geometry = Geometry(listed, np.zeros(count, bool), tuple(periods), shape if is_curvilinear else None)
    return Nodes(geometry, np.arange(count))


def _on_rectilinear_grid(
    positions: Sequence[np.ndarray], periods: Sequence[float | None], rounding: float
) -> Nodes | None:
    """Return the nodes on a rectilinear grid, or None if they stand on none with this much rounding."""
    lines = []
    indices = []
    for values, period in zip(positions, periods, strict=True):
        # An axis that is repeated along other dimensions need only be sorted once.
        unrepeated = values[tuple(slice(None) if stride else slice(1) for stride in values.strides)]
        line, index = _grid_line(unrepeated.ravel(), rounding, period)
        lines.append(line)
        indices.append(index.reshape(unrepeated.shape))

    sizes = [line.size for line in lines]
    cell_count = math.prod(sizes)
    node_count = positions[0].size
    if cell_count > MOST_CELLS_PER_NODE * node_count or min(sizes) <= 1:
        return None
    cells = np.ravel_multi_index(indices[::-1], sizes[::-1])  # x is the fastest
    cells = np.broadcast_to(cells, positions[0].shape).ravel()
    solid = np.bincount(cells, minlength=cell_count) == 0

    # A file's rounding splits a line in two, and each half has holes.
    has_slivers = any(np.diff(line).min() < ROUNDINGS[-1] * np.ptp(line) for line in lines)
    if has_slivers and solid.any():
        return None
    # Nor may the rounding allowed here put two nodes in one cell. On a ring, the two ends do share one.
    if rounding > 0 and not any(periods) and (~solid).sum() != node_count:
        return None
    return Nodes(Geometry.of_grid(lines, solid, periods), cells.astype(index_type(solid.size)))


def _grid_line(values: np.ndarray, rounding: float, period: float | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct positions along an axis, rising, and each node's index among them.

    Positions count as one if they differ by no more than the share `rounding` of the axis's length.
    """
    distinct, index = np.unique(values, return_inverse=True)
    is_new = np.append(True, np.diff(distinct) > rounding * np.ptp(distinct))
    line = distinct[is_new]
    index = (np.cumsum(is_new) - 1)[index]
    if period and np.ptp(line) > period * (1 - PERIOD_ROUNDING):  # the ring's end repeats its start
        return line[:-1], index % (line.size - 1)
    return line, index
