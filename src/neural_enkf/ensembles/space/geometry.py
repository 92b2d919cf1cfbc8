"""Where an ensemble's values stand: its points, its solids and its rings."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from neural_enkf.ensembles.space.meshes import GridMesh, Mesh, PointMesh


def index_type(count: int) -> type:
    """Indices are most of what a large grid holds beside its members."""
    return np.int32 if 1 << 20 < count < 1 << 31 else np.intp


@dataclass(frozen=True)
class Geometry:
    """A *point* is a node that is not solid. The filters see only points."""

    listed: np.ndarray | None  # the nodes, unless `axes` gives them
    solid: np.ndarray  # per node
    periods: tuple[float | None, ...]  # per axis, the length of its ring
    shape: tuple[int, ...] | None = None  # of a grid, whose nodes come with its last dimension fastest
    axes: Sequence[np.ndarray] | None = None  # of a rectilinear grid: rising, x first and fastest

    @classmethod
    def of_grid(
        cls, axes: Sequence[np.ndarray], solid: np.ndarray | None = None, periods: Sequence[float | None] = ()
    ) -> "Geometry":
        shape = tuple(axis.size for axis in axes[::-1])
        solid = np.zeros(shape, bool) if solid is None else solid
        return cls(None, solid.ravel(), tuple(periods) or (None,) * len(axes), shape, axes)

    @cached_property
    def nodes(self) -> np.ndarray:
        """(axis, node), x first"""
        if self.listed is not None:
            return self.listed
        lines = list(self.axes or ())[::-1]
        return np.array(np.meshgrid(*lines, indexing="ij", copy=False)[::-1]).reshape(len(lines), -1)

    @cached_property
    def coordinates(self) -> np.ndarray:
        """(axis, point)"""
        return self.without_solids(self.nodes)

    def coordinates_of(self, points: np.ndarray) -> np.ndarray:
        """Without listing all of a grid's nodes."""
        nodes = np.flatnonzero(~self.solid)[points] if self.solid.any() else points
        if self.axes is None:
            return self.nodes[:, nodes]
        indices = np.unravel_index(nodes, self.shape or ())[::-1]
        return np.array([axis[index] for axis, index in zip(self.axes, indices, strict=True)])

    @cached_property
    def extent(self) -> float:
        """The points' length along their longest axis."""
        lines = self.coordinates if self.axes is None or self.solid.any() else self.axes
        return float(max(map(np.ptp, lines)))

    @cached_property
    def numbers(self) -> np.ndarray:
        """Each node's point, or -1 for a solid."""
        return np.where(self.solid, -1, np.cumsum(~self.solid, dtype=index_type(self.solid.size)) - 1)

    def without_solids(self, values: np.ndarray) -> np.ndarray:
        """From (..., node) to (..., point)."""
        return values.compress(~self.solid, axis=-1) if self.solid.any() else values

    def with_solids(self, values: np.ndarray) -> np.ndarray:
        """From (..., point) to (..., node), with NaN in the solids."""
        if not self.solid.any():
            return values
        whole = np.full((*values.shape[:-1], self.solid.size), np.nan, values.dtype)
        whole[..., ~self.solid] = values
        return whole

    def distances(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Between each of two sets of places (axis, place), the short way around a ring."""
        squares = np.zeros((first.shape[1], second.shape[1]))
        for ours, theirs, period in zip(first, second, self.periods, strict=True):
            gap = ours[:, None] - theirs
            squares += (gap - period * np.round(gap / period) if period else gap) ** 2
        return np.sqrt(squares)

    @cached_property
    def mesh(self) -> Mesh:
        """The same points, as the warp needs them."""
        if self.axes is not None:
            return GridMesh(self.axes[::-1], self.periods[::-1], self.solid.reshape(self.shape or ()))
        if self.shape and not any(self.periods):
            return GridMesh(self._arc_lengths(), [None] * len(self.shape), self.solid.reshape(self.shape))
        spanned = np.flatnonzero(np.ptp(self.nodes, axis=1))
        return PointMesh(self.nodes[spanned].T, [self.periods[axis] for axis in spanned], self.solid)

    def _arc_lengths(self) -> list[np.ndarray]:
        """A curvilinear grid, straightened: fronts then move along its lines, and so along its walls."""
        nodes = self.nodes.reshape(-1, *self.shape or ())
        axes = []
        for dimension in range(1, nodes.ndim):
            steps = np.linalg.norm(np.diff(nodes, axis=dimension), axis=0)
            steps = np.moveaxis(steps, dimension - 1, 0).reshape(steps.shape[dimension - 1], -1).mean(axis=1)
            axes.append(np.append(0, np.cumsum(np.maximum(steps, 1e-9 * steps.max() or 1))))
        return axes
