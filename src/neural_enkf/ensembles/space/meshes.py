"""Read a field between its points, on a grid or among scattered points, and never through a solid.

The warp measures length in the cells of a regular copy of the mesh: along an axis of n cells, places
run from 0 to n. A *point* is a node of the mesh that is not solid.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from neural_enkf.ensembles.space import kernels

CHANCE_GAP = 3  # cells without a point, as random points leave here and there


class Stencils(NamedTuple):
    points: np.ndarray  # (place, neighbour)
    weights: np.ndarray

    def read(self, field: np.ndarray) -> np.ndarray:
        """(variable, place) from (variable, point)."""
        return kernels.gather(field, *self)


class Mesh(Protocol):
    size: np.ndarray  # the regular copy's cells per axis
    periodic: tuple[bool, ...]
    places: np.ndarray  # (point, axis)
    has_dead_ends: bool = False  # `beside` may fail to go on, though there is no wall

    def reach(self, starts: np.ndarray, targets: np.ndarray) -> Stencils:
        """Stencils at the targets, or as near to them as one gets from the starts. Both are (place, axis)."""

    def read(self, field: np.ndarray, starts: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """A field (variable, point) at what `reach` finds: (variable, place)."""
        return self.reach(starts, targets).read(field)

    def read_marked(
        self, field: np.ndarray, marks: np.ndarray, starts: np.ndarray, targets: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The same, and which of the values depend on a point whose mark is not zero."""
        stencils = self.reach(starts, targets)
        return stencils.read(field), (marks[stencils.points] * stencils.weights).any(axis=1)

    def sample(self, places: np.ndarray) -> tuple[Stencils, np.ndarray]:
        """Stencils at any places, and which of those are in the fluid."""

    def beside(self, points: np.ndarray, axis: int, sign: int) -> np.ndarray:
        """The next points along an axis, or the same ones at a wall."""

    def second_difference(self, points: np.ndarray, axis: int) -> Stencils:
        """Zero at a wall."""
        near = np.stack([points, *(self.beside(points, axis, sign) for sign in (-1, 1))], axis=1)
        return Stencils(
            near, (near[:, 1:] != near[:, :1]).all(axis=1, keepdims=True) * np.array([-2.0, 1, 1])
        )


def lattice(axes: Sequence[np.ndarray]) -> np.ndarray:
    """(point, axis), with the last axis fastest."""
    return np.stack(np.meshgrid(*axes, indexing="ij", copy=False), axis=-1).reshape(-1, len(axes))


def centroids(mesh: Mesh, stencils: Stencils) -> np.ndarray:
    """The places (place, axis) that the stencils read."""
    places = mesh.places[stencils.points]
    offsets = places - places[:, :1]
    offsets -= mesh.periodic * mesh.size * np.round(offsets / mesh.size)
    return places[:, 0] + np.einsum("pk,pka->pa", stencils.weights, offsets)


def _clearance(solid: np.ndarray, periodic: Sequence[bool]) -> np.ndarray:
    """Each cell's distance to a solid, or less: a seam counts as nearly one."""
    distance = ndimage.distance_transform_cdt(~solid)
    for axis in np.flatnonzero(periodic):
        index = np.arange(solid.shape[axis])
        to_seam = 1 + np.minimum(index, index[::-1]).reshape(-1, *[1] * (solid.ndim - 1 - axis))
        distance = np.minimum(distance, to_seam)
    return distance.astype(np.int32).ravel()


class GridMesh(Mesh):
    """A grid with rising `axes`, which may be stretched. `solid` has the grid's shape."""

    def __init__(
        self, axes: Sequence[np.ndarray], periods: Sequence[float | None], solid: np.ndarray
    ) -> None:
        self.size, self.periodic = np.array(solid.shape), tuple(period is not None for period in periods)
        self.nodes = []
        for axis, period in zip(axes, periods, strict=True):
            cell = period / axis.size if period else np.ptp(axis) / (axis.size - 1)
            nodes = 0.5 + (axis - axis[0]) / cell
            even = np.arange(axis.size) + 0.5
            self.nodes.append(even if np.abs(nodes - even).max() < 1e-2 else nodes)
        self.stretched = [a for a, nodes in enumerate(self.nodes) if np.ptp(np.diff(nodes)) > 0]
        self.places = lattice(self.nodes)
        self.numbers, self.clearance, self.cells = np.empty(0, int), None, None
        if solid.any():
            self.cells = np.flatnonzero(~solid)
            self.places = self.places[self.cells]
            self.numbers = np.where(solid.ravel(), -1, np.cumsum(~solid) - 1)
            self.clearance = _clearance(solid, self.periodic)

    def _indices(self, places: np.ndarray) -> np.ndarray:
        indices = places - 0.5
        for axis in self.stretched:
            nodes, count, turns = self.nodes[axis], self.size[axis], 0
            if self.periodic[axis]:
                nodes, turns = np.append(nodes, nodes[0] + count), count * (indices[:, axis] // count)
            indices[:, axis] = turns + np.interp(places[:, axis] - turns, nodes, np.arange(nodes.size))
        return indices

    def reach(self, starts: np.ndarray, targets: np.ndarray) -> Stencils:
        indices = self._indices(targets)
        if self.clearance is not None:
            kernels.confine(self._indices(starts), indices, self.clearance, self.size, self.periodic)
        return Stencils(*kernels.grid_stencils(indices, self.size, self.periodic, self.numbers))

    def read(self, field: np.ndarray, starts: np.ndarray, targets: np.ndarray) -> np.ndarray:
        if self.clearance is not None:
            return super().read(field, starts, targets)
        return kernels.read_grid(field, self._indices(targets), self.size, self.periodic)

    def read_marked(
        self, field: np.ndarray, marks: np.ndarray, starts: np.ndarray, targets: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        if self.clearance is not None:
            return super().read_marked(field, marks, starts, targets)
        indices = self._indices(targets)
        values, mark = (
            kernels.read_grid(own, indices, self.size, self.periodic) for own in (field, marks[None])
        )
        return values, mark[0] > 0

    def sample(self, places: np.ndarray) -> tuple[Stencils, np.ndarray]:
        indices = self._indices(places)
        stencils = Stencils(*kernels.grid_stencils(indices, self.size, self.periodic, self.numbers))
        if self.clearance is None:
            return stencils, np.ones(len(places), bool)
        cells = np.ravel_multi_index(tuple(np.floor(indices + 0.5).astype(int).T), self.size, mode="clip")
        return stencils, self.clearance[cells] > 0

    def beside(self, points: np.ndarray, axis: int, sign: int) -> np.ndarray:
        cells = points if self.cells is None else self.cells[points]
        stride, count = self.size[axis + 1 :].prod(), self.size[axis]
        index = cells // stride % count
        moved = (index + sign) % count if self.periodic[axis] else (index + sign).clip(0, count - 1)
        cells = cells + stride * (moved - index)
        return cells if self.cells is None else np.where(self.numbers[cells] < 0, points, self.numbers[cells])


class PointMesh(Mesh):
    """Scattered nodes (node, axis). Solids are the nodes marked so, and the holes between the others.

    A value is the nearest point's, plus a gradient fitted to that point's neighbours.
    """

    has_dead_ends = True

    def __init__(self, nodes: np.ndarray, periods: Sequence[float | None], solid: np.ndarray) -> None:
        count, axes = nodes.shape
        self.periodic = tuple(period is not None for period in periods)
        extent = np.array(
            [period or length for period, length in zip(periods, np.ptp(nodes, axis=0), strict=True)]
        )
        self.size = _cells_for(extent, count)
        cell = extent / np.where(self.periodic, self.size, self.size - 1)
        self.box = np.where(self.periodic, self.size, 0).astype(float)
        nodes = self._wrapped(0.5 + (nodes - nodes.min(axis=0)) / cell)
        self.places = nodes[~solid]
        self.tree = KDTree(self.places, boxsize=self.box if self.box.any() else None)
        distances, self.neighbours = self.tree.query(self.places, range(1, min(4 * axes, self.tree.n) + 1))
        self.neighbours[:, 0] = np.arange(self.tree.n)  # even among nodes in one place

        gaps, nearest = self.tree.query(lattice([np.arange(n) + 0.5 for n in self.size]))
        spacing = distances[:, -1][self.neighbours].mean(axis=1)
        blocked = (gaps > np.maximum(1.1 * spacing[nearest], 1)) & (axes > 1)  # on a line, a gap is no hole
        patches = ndimage.label(blocked.reshape(self.size), np.ones([3] * axes))[0].ravel()
        blocked &= np.bincount(patches)[patches] > CHANCE_GAP
        if solid.any():
            centres = lattice([np.arange(n) + 0.5 for n in self.size])
            blocked |= KDTree(nodes[solid], boxsize=self.tree.boxsize).query(centres)[0] < gaps
        blocked[self._cells(self.places)] = False
        blocked[self._cells(nodes[solid])] = True
        self.blocked = blocked
        self.clearance = _clearance(blocked.reshape(self.size), self.periodic) if blocked.any() else None

        for column in self.neighbours.T[1:]:
            hidden = ~self._sees(self.places, self.places[column])
            column[hidden] = self.neighbours[hidden, 0]
        offsets = self._between(self.places[:, None], self.places[self.neighbours])
        weighted = offsets / np.maximum((offsets**2).sum(axis=-1, keepdims=True), 1e-30)
        self.gradients = weighted @ np.linalg.pinv(offsets.swapaxes(1, 2) @ weighted, 1e-3, hermitian=True)

    def _wrapped(self, places: np.ndarray) -> np.ndarray:
        # Twice, because the remainder of a tiny negative number rounds to the period itself.
        return np.where(self.periodic, places % self.size % self.size, places.clip(0, self.size))

    def _between(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        return ends - starts - self.box * np.round((ends - starts) / self.size)

    def _cells(self, places: np.ndarray) -> np.ndarray:
        return np.ravel_multi_index(tuple(self._wrapped(places).astype(int).T), self.size, mode="clip")

    def _confined(self, starts: np.ndarray, targets: np.ndarray) -> np.ndarray:
        if self.clearance is None:
            return targets
        indices = targets - 0.5
        kernels.confine(starts - 0.5, indices, self.clearance, self.size, self.periodic)
        return np.where(indices == targets - 0.5, targets, indices + 0.5)

    def _sees(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        ends = starts + self._between(starts, ends)
        return (self._confined(starts, ends) == ends).all(axis=1)

    def _around(self, nearest: np.ndarray, places: np.ndarray) -> Stencils:
        weights = np.einsum(
            "pka,pa->pk", self.gradients[nearest], self._between(self.places[nearest], places)
        )
        weights[:, 0] = 1 - weights[:, 1:].sum(axis=1)
        return Stencils(self.neighbours[nearest], weights)

    def reach(self, starts: np.ndarray, targets: np.ndarray) -> Stencils:
        targets = self._wrapped(self._confined(starts, targets))
        nearest = self.tree.query(targets)[1]
        if self.clearance is not None:
            # The nearest point may lie behind a thin wall. Then the way back is taken, by halves.
            hidden = np.flatnonzero(~self._sees(targets, self.places[nearest]))
            for share in (0.9, 0.5, 0.0):
                way = self._between(starts[hidden], targets[hidden])
                targets[hidden] = self._wrapped(self._confined(starts[hidden], starts[hidden] + share * way))
                nearest[hidden] = self.tree.query(targets[hidden])[1]
                hidden = hidden[~self._sees(targets[hidden], self.places[nearest[hidden]])]
        return self._around(nearest, targets)

    def sample(self, places: np.ndarray) -> tuple[Stencils, np.ndarray]:
        places = self._wrapped(places)
        return self._around(self.tree.query(places)[1], places), ~self.blocked[self._cells(places)]

    def beside(self, points: np.ndarray, axis: int, sign: int) -> np.ndarray:
        near = self.neighbours[points]
        offsets = self._between(self.places[points, None], self.places[near])
        along = sign * offsets[..., axis] / (np.linalg.norm(offsets, axis=-1) + 1e-30)
        # The neighbours are in the order of their distance, so on a line the nearest wins.
        return near[np.arange(len(near)), along.round(1).argmax(axis=1)]

    def second_difference(self, points: np.ndarray, axis: int) -> Stencils:
        """Less what a plain slope gives, as the two sides are not opposite each other."""
        near, weights = super().second_difference(points, axis)
        offset = np.einsum("pk,pka->pa", weights, self._between(self.places[points, None], self.places[near]))
        slope = np.einsum("pka,pa->pk", self.gradients[points], offset)
        weights[:, 0] += slope.sum(axis=1)
        return Stencils(np.hstack([near, self.neighbours[points]]), np.hstack([weights, -slope]))


def _cells_for(extent: np.ndarray, count: int) -> np.ndarray:
    """About `count` cells in all, as nearly cubes as leaves each axis a few."""
    cells = extent * (count / extent.prod()) ** (1 / extent.size)
    least = min(8.0, count ** (1 / extent.size))
    for _ in extent:
        free = cells > least
        cells = np.maximum(cells, least)
        cells[free] *= (count / cells.prod()) ** (1 / max(free.sum(), 1))
    return np.maximum(cells.round(), 2).astype(int)
