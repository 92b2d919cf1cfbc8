"""A file's nodes as a geometry: on a rectilinear grid if they stand on one, however they are listed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from neural_enkf.ensembles.space.geometry import Geometry, index_type

ROUNDINGS = (0.0, 1e-10, 1e-7, 1e-5)  # of an axis's length, by which a file may misplace a node
MOST_CELLS_PER_NODE = 3


@dataclass(frozen=True)
class Nodes:
    geometry: Geometry  # solid where the file has no node
    cells: np.ndarray  # each of the file's nodes, among the geometry's

    def owners(self, usable: np.ndarray) -> np.ndarray:
        """For each of the geometry's nodes, a usable one of the file's, or -1."""
        owners = np.full(self.geometry.solid.size, -1, self.cells.dtype)
        which = np.flatnonzero(usable)[::-1]
        owners[self.cells[which]] = which
        return owners

    def restricted(self, usable: np.ndarray) -> Geometry:
        return replace(self.geometry, solid=self.owners(usable) < 0)


def _lines(values: np.ndarray, rounding: float, period: float | None) -> tuple[np.ndarray, np.ndarray]:
    """The distinct positions along an axis, and each node's. The end of a ring may repeat its start."""
    distinct, which = np.unique(values, return_inverse=True)
    begins = np.append(True, np.diff(distinct) > rounding * np.ptp(distinct))
    lines, which = distinct[begins], (np.cumsum(begins) - 1)[which]
    if period and np.ptp(lines) > period * (1 - 1e-6):
        return lines[:-1], which % (lines.size - 1)
    return lines, which


def arrange(positions: Sequence[np.ndarray], periods: Sequence[float | None]) -> Nodes:
    """`positions` has an array per axis, in the shape of the file's grid."""
    shape, count = positions[0].shape, positions[0].size
    for rounding in ROUNDINGS:
        lines, indices = [], []
        for values, period in zip(positions, periods, strict=True):
            # An axis that is repeated along other dimensions need only be sorted once.
            own = values[tuple(slice(None) if stride else slice(1) for stride in values.strides)]
            found, which = _lines(own.ravel(), rounding, period)
            lines.append(found)
            indices.append(which.reshape(own.shape))
        sizes = [line.size for line in lines]
        if math.prod(sizes) <= MOST_CELLS_PER_NODE * count and min(sizes) > 1:
            cells = np.broadcast_to(np.ravel_multi_index(indices[::-1], sizes[::-1]), shape).ravel()
            solid = np.bincount(cells, minlength=math.prod(sizes)) == 0
            # Rounding splits a line in two, and each half has holes.
            slivers = any(np.diff(line).min() < ROUNDINGS[-1] * np.ptp(line) for line in lines)
            if not (solid.any() and slivers) and (rounding == 0 or any(periods) or (~solid).sum() == count):
                return Nodes(Geometry.of_grid(lines, solid, periods), cells.astype(index_type(solid.size)))
    nodes = np.array([values.ravel() for values in positions])
    is_grid = len(shape) == len(positions) > 1
    return Nodes(
        Geometry(nodes, np.zeros(count, bool), tuple(periods), shape if is_grid else None), np.arange(count)
    )
