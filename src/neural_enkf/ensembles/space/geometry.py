"""Where an ensemble's values stand: its points, its solids and its rings."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from neural_enkf.ensembles.space.grid_mesh import GridMesh
from neural_enkf.ensembles.space.meshes import Mesh
from neural_enkf.ensembles.space.point_mesh import PointMesh

MANY_INDICES = 1 << 20  # for more than these, the memory saved is worth a smaller type than numpy's own
SHORTEST_STEP = 1e-9  # of the longest; this keeps two lines of a straightened grid from coinciding


def index_type(count: int) -> type:
    """Return the integer type for indices among `count` things.

    Indices are most of what a large grid holds beside its members, so there they have 32 bits if they fit.
    """
    if MANY_INDICES < count <= np.iinfo(np.int32).max:
        return np.int32
    return np.intp


@dataclass(frozen=True)
class Geometry:
    """The nodes of a rectilinear grid, of a curvilinear grid, or of a scattered set.

    A *point* is a node that is not solid. The methods see only points. A *ring* is a periodic axis.

    Attributes:
        listed_nodes: The nodes' positions (axis, node), or None if `axes` gives them.
        solid: Per node, whether it is solid.
        periods: Per axis, the length of its ring, or None if it is none.
        shape: The shape of a grid, whose nodes come with its last dimension fastest. Scattered nodes have
            None.
        axes: The rising positions along each axis of a rectilinear grid, with x first and fastest. Any
            other geometry has None.
    """

    listed_nodes: np.ndarray | None
    solid: np.ndarray
    periods: tuple[float | None, ...]
    shape: tuple[int, ...] | None = None
    axes: Sequence[np.ndarray] | None = None

    @classmethod
    def of_grid(
        cls, axes: Sequence[np.ndarray], solid: np.ndarray | None = None, periods: Sequence[float | None] = ()
    ) -> "Geometry":
        """Return the geometry of a rectilinear grid.

        Args:
            axes: The rising positions along each axis, with x first.
            solid: Per node, with x fastest, whether it is solid. By default none is.
            periods: Per axis, the length of its ring or None. By default there is no ring.
        """
        shape = tuple(axis.size for axis in reversed(axes))
        if solid is None:
            solid = np.zeros(shape, bool)
        if len(periods) == 0:
            periods = [None] * len(axes)
        return cls(None, solid.ravel(), tuple(periods), shape, axes)

    @cached_property
    def nodes(self) -> np.ndarray:
        """The nodes' positions (axis, node), with x first."""
        if self.listed_nodes is not None:
            return self.listed_nodes
        slowest_first = list(self.axes or ())[::-1]
        positions = np.meshgrid(*slowest_first, indexing="ij", copy=False)
        return np.array(positions[::-1]).reshape(len(positions), -1)

    @cached_property
    def coordinates(self) -> np.ndarray:
        """The points' positions (axis, point), with x first."""
        return self.without_solids(self.nodes)

    def coordinates_of(self, points: np.ndarray) -> np.ndarray:
        """Return the positions (axis, point) of the points of these indices, without listing a whole grid."""
        nodes = np.flatnonzero(~self.solid)[points] if self.solid.any() else points
        if self.axes is None:
            return self.nodes[:, nodes]
        indices = np.unravel_index(nodes, self.shape or ())[::-1]
        return np.array([axis[index] for axis, index in zip(self.axes, indices, strict=True)])

    @cached_property
    def extent(self) -> float:
        """The length that the points cover along their longest axis."""
        if self.axes is None or self.solid.any():
            return float(max(np.ptp(positions) for positions in self.coordinates))
        return float(max(np.ptp(axis) for axis in self.axes))

    @cached_property
    def numbers(self) -> np.ndarray:
        """Each node's index among the points, or -1 for a solid."""
        points_before: np.ndarray = np.cumsum(~self.solid, dtype=index_type(self.solid.size)) - 1
        return np.where(self.solid, -1, points_before)

    def without_solids(self, values: np.ndarray) -> np.ndarray:
        """Return values (..., node) as (..., point)."""
        if not self.solid.any():
            return values
        return values.compress(~self.solid, axis=-1)

    def with_solids(self, values: np.ndarray) -> np.ndarray:
        """Return values (..., point) as (..., node), with NaN in the solids."""
        if not self.solid.any():
            return values
        on_nodes = np.full((*values.shape[:-1], self.solid.size), np.nan, values.dtype)
        on_nodes[..., ~self.solid] = values
        return on_nodes

    def distances(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return the distances (first, second) between two sets of places (axis, place).

        They are measured the short way around a ring.
        """
        squares = np.zeros((first.shape[1], second.shape[1]))
        for first_positions, second_positions, period in zip(first, second, self.periods, strict=True):
            gaps = first_positions[:, None] - second_positions
            if period:
                gaps = gaps - period * np.round(gaps / period)
            squares += gaps**2
        return np.sqrt(squares)

    @cached_property
    def mesh(self) -> Mesh:
        """The same points as a mesh, on which the warp reads fields between them."""
        if self.axes is not None:
            solid = self.solid.reshape(self.shape or ())
            return GridMesh(self.axes[::-1], self.periods[::-1], solid)
        if self.shape and not any(self.periods):
            solid = self.solid.reshape(self.shape)
            return GridMesh(self._arc_lengths(self.shape), [None] * len(self.shape), solid)
        spanned_axes = np.flatnonzero(np.ptp(self.nodes, axis=1))
        periods = [self.periods[axis] for axis in spanned_axes]
        return PointMesh(self.nodes[spanned_axes].T, periods, self.solid)

    def _arc_lengths(self, shape: tuple[int, ...]) -> list[np.ndarray]:
        """Return the axes of a curvilinear grid when straightened: the mean arc lengths along its lines.

        Fronts then move along the grid's lines, and so along its walls.
        """
        nodes = self.nodes.reshape(-1, *shape)
        axes = []
        for dimension in range(len(shape)):
            steps = np.linalg.norm(np.diff(nodes, axis=1 + dimension), axis=0)
            by_layer = np.moveaxis(steps, dimension, 0).reshape(steps.shape[dimension], -1)
            mean_steps = by_layer.mean(axis=1)
            shortest = SHORTEST_STEP * mean_steps.max()
            if shortest == 0:  # all layers coincide, and so are spaced evenly
                shortest = 1
            arc_lengths = np.cumsum(np.maximum(mean_steps, shortest))
            axes.append(np.append(0, arc_lengths))
        return axes
