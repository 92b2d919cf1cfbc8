"""Read a field between the points of a rectilinear grid, by multilinear interpolation."""

from collections.abc import Sequence

import numpy as np

from neural_enkf.ensembles.space import kernels
from neural_enkf.ensembles.space.meshes import Mesh, Stencils, lattice, solid_clearance

NEARLY_EVEN = 1e-2  # cells; an axis whose nodes are all this near to even spacing is taken for even


class GridMesh(Mesh):
    """A rectilinear grid, which may be stretched. `Mesh` documents the methods.

    Args:
        axes: The rising positions along each of the grid's dimensions, the slowest first.
        periods: Per dimension, the length of its ring, or None if it is none.
        solid: A mask of the solid cells, in the grid's shape.

    Attributes:
        nodes: Per axis, the places of the nodes along it. On an even axis they are 0.5, 1.5 and so on.
        stretched: The axes whose nodes are not evenly spaced.
        numbers: Each cell's point, or -1 for a solid. It is empty if there are no solids.
        cells: Each point's cell, or None if there are no solids.
        clearance: A lower bound on each cell's distance to a solid, or None if there are no solids.
    """

    def __init__(
        self, axes: Sequence[np.ndarray], periods: Sequence[float | None], solid: np.ndarray
    ) -> None:
        self.size = np.array(solid.shape)
        self.periodic = tuple(period is not None for period in periods)
        self.nodes = [_places_along(axis, period) for axis, period in zip(axes, periods, strict=True)]
        self.stretched = [axis for axis, nodes in enumerate(self.nodes) if np.ptp(np.diff(nodes)) > 0]
        self.places = lattice(self.nodes)
        self.numbers = np.empty(0, int)
        self.cells: np.ndarray | None = None
        self.clearance: np.ndarray | None = None
        if solid.any():
            self.cells = np.flatnonzero(~solid)
            self.places = self.places[self.cells]
            self.numbers = np.where(solid.ravel(), -1, np.cumsum(~solid) - 1)
            self.clearance = solid_clearance(solid, self.periodic)

    def reach(self, starts: np.ndarray, targets: np.ndarray) -> Stencils:
        indices = self._indices(targets)
        if self.clearance is not None:
            kernels.confine(self._indices(starts), indices, self.clearance, self.size, self.periodic)
        return self._stencils(indices)

    def read(self, field: np.ndarray, starts: np.ndarray, targets: np.ndarray) -> np.ndarray:
        if self.clearance is not None:
            return super().read(field, starts, targets)
        # Without solids, every target is reached and no stencils need to be stored.
        return kernels.read_grid(field, self._indices(targets), self.size, self.periodic)

    def read_marked(
        self, field: np.ndarray, marks: np.ndarray, starts: np.ndarray, targets: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        if self.clearance is not None:
            return super().read_marked(field, marks, starts, targets)
        indices = self._indices(targets)
        values = kernels.read_grid(field, indices, self.size, self.periodic)
        interpolated_marks = kernels.read_grid(marks[None], indices, self.size, self.periodic)
        return values, interpolated_marks[0] > 0

    def sample(self, places: np.ndarray) -> tuple[Stencils, np.ndarray]:
        indices = self._indices(places)
        stencils = self._stencils(indices)
        if self.clearance is None:
            return stencils, np.ones(len(places), bool)
        nearest = np.floor(indices + 0.5).astype(int)
        cells = np.ravel_multi_index(tuple(nearest.T), self.size, mode="clip")
        return stencils, self.clearance[cells] > 0

    def beside(self, points: np.ndarray, axis: int, sign: int) -> np.ndarray:
        cells = points if self.cells is None else self.cells[points]
        stride = self.size[axis + 1 :].prod()
        count = self.size[axis]
        index = cells // stride % count
        next_index = (index + sign) % count if self.periodic[axis] else (index + sign).clip(0, count - 1)
        next_cells = cells + stride * (next_index - index)
        if self.cells is None:
            return next_cells
        next_points = self.numbers[next_cells]
        return np.where(next_points < 0, points, next_points)

    def _indices(self, places: np.ndarray) -> np.ndarray:
        """Return places (place, axis) as fractional indices, in which node i of every axis stands at i."""
        indices = places - 0.5
        for axis in self.stretched:
            nodes = self.nodes[axis]
            whole_turns = 0  # in cells
            if self.periodic[axis]:
                count = self.size[axis]
                nodes = np.append(nodes, nodes[0] + count)
                whole_turns = count * (indices[:, axis] // count)
            within_turn = np.interp(places[:, axis] - whole_turns, nodes, np.arange(nodes.size))
            indices[:, axis] = whole_turns + within_turn
        return indices

    def _stencils(self, indices: np.ndarray) -> Stencils:
        """Return the stencils at fractional indices (place, axis)."""
        points, weights = kernels.grid_stencils(indices, self.size, self.periodic, self.numbers)
        return Stencils(points, weights)


def _places_along(positions: np.ndarray, period: float | None) -> np.ndarray:
    """Return the positions along an axis as places: in cells of the mean width, with the first at 0.5."""
    count = positions.size
    mean_width = period / count if period else np.ptp(positions) / (count - 1)
    places = 0.5 + (positions - positions[0]) / mean_width
    even_places = np.arange(count) + 0.5
    if np.abs(places - even_places).max() < NEARLY_EVEN:
        return even_places
    return places
