"""Read a field among scattered points, from the nearest point and a gradient fitted to its neighbours."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from neural_enkf.ensembles.space import kernels
from neural_enkf.ensembles.space.meshes import Mesh, Stencils, lattice, solid_clearance

NEIGHBOURS_PER_AXIS = 4  # in a point's stencil, which counts the point itself
FEWEST_CELLS = 8.0  # along an axis of the regular copy, if there are nodes enough
SINGULAR = 1e-3  # of the largest eigenvalue; no gradient is fitted in a direction with less

# A hole is a patch of more than CHANCE_GAP cells, each further from every point than HOLE_DISTANCE times
# the radius of the stencils there. Random points leave smaller patches here and there.
HOLE_DISTANCE = 1.1
CHANCE_GAP = 3

RETREATS = (0.9, 0.5, 0.0)  # the shares of the way to a target that are tried when a wall hides its point


class PointMesh(Mesh):
    """Scattered nodes. The solids are the nodes marked so, and the holes between the others.

    `Mesh` documents the methods.

    Args:
        nodes: The nodes' positions (node, axis).
        periods: Per axis, the length of its ring, or None if it is none.
        solid: Per node, whether it is solid.

    Attributes:
        ring_lengths: Per axis, the length of its ring in cells, or zero if it is none.
        tree: A search tree of the points' places.
        neighbours: Each point's nearest points (point, neighbour), by distance and with itself first. One
            that a solid hides is replaced by the point itself.
        blocked: Per cell of the regular copy, whether it is solid.
        clearance: A lower bound on each cell's distance to a solid, or None if there are no solids.
        gradients: The weights (point, neighbour, axis) that give a field's gradient at each point, from
            its neighbours' differences from it.
    """

    has_dead_ends = True

    def __init__(self, nodes: np.ndarray, periods: Sequence[float | None], solid: np.ndarray) -> None:
        node_count, axis_count = nodes.shape
        self.periodic = tuple(period is not None for period in periods)
        lengths = np.ptp(nodes, axis=0)
        extent = np.array([period or length for period, length in zip(periods, lengths, strict=True)])
        self.size = _regular_shape(extent, node_count)
        self.ring_lengths = np.where(self.periodic, self.size, 0).astype(float)

        # The outermost nodes stand in the middles of the outermost cells.
        cell_widths = extent / np.where(self.periodic, self.size, self.size - 1)
        node_places = self._wrapped(0.5 + (nodes - nodes.min(axis=0)) / cell_widths)
        self.places = node_places[~solid]
        self.tree = KDTree(self.places, boxsize=self.ring_lengths if any(self.periodic) else None)

        neighbour_count = min(NEIGHBOURS_PER_AXIS * axis_count, self.tree.n)
        distances, self.neighbours = self.tree.query(self.places, range(1, neighbour_count + 1))
        self.neighbours[:, 0] = np.arange(self.tree.n)  # even among nodes in one place

        self.blocked = self._blocked_cells(node_places[solid], stencil_radii=distances[:, -1])
        self.clearance: np.ndarray | None = None
        if self.blocked.any():
            self.clearance = solid_clearance(self.blocked.reshape(self.size), self.periodic)
        self._drop_hidden_neighbours()
        self.gradients = self._gradient_weights()

    def reach(self, starts: np.ndarray, targets: np.ndarray) -> Stencils:
        targets = self._wrapped(self._confined(starts, targets))
        nearest = self._nearest(targets)
        if self.clearance is not None:
            # The nearest point may lie behind a thin wall. Then the target retreats towards its start.
            hidden = np.flatnonzero(~self._sees(targets, self.places[nearest]))
            for share in RETREATS:
                hidden_starts = starts[hidden]
                way = self._offsets(hidden_starts, targets[hidden])
                retreated = self._confined(hidden_starts, hidden_starts + share * way)
                targets[hidden] = self._wrapped(retreated)
                nearest[hidden] = self._nearest(targets[hidden])
                is_visible = self._sees(targets[hidden], self.places[nearest[hidden]])
                hidden = hidden[~is_visible]
        return self._stencils(nearest, targets)

    def sample(self, places: np.ndarray) -> tuple[Stencils, np.ndarray]:
        places = self._wrapped(places)
        stencils = self._stencils(self._nearest(places), places)
        is_fluid = ~self.blocked[self._cells(places)]
        return stencils, is_fluid

    def beside(self, points: np.ndarray, axis: int, sign: int) -> np.ndarray:
        neighbours = self.neighbours[points]
        offsets = self._offsets(self.places[points, None], self.places[neighbours])
        cosines = sign * offsets[..., axis] / (np.linalg.norm(offsets, axis=-1) + 1e-30)
        # The neighbours are in the order of their distance, so of those nearly in line the nearest wins.
        best = cosines.round(1).argmax(axis=1)
        return neighbours[np.arange(len(neighbours)), best]

    def second_difference(self, points: np.ndarray, axis: int) -> Stencils:
        """Return the stencils of `Mesh.second_difference`, less what they give for a plain slope.

        A slope gives something because the points on the two sides are not opposite each other.
        """
        triples, weights = super().second_difference(points, axis)
        offsets = self._offsets(self.places[points, None], self.places[triples])
        imbalance = np.einsum("pk,pka->pa", weights, offsets)
        slope_weights = np.einsum("pka,pa->pk", self.gradients[points], imbalance)
        weights[:, 0] += slope_weights.sum(axis=1)
        return Stencils(np.hstack([triples, self.neighbours[points]]), np.hstack([weights, -slope_weights]))

    def _blocked_cells(self, solid_places: np.ndarray, stencil_radii: np.ndarray) -> np.ndarray:
        """Return a flat mask of the regular copy's cells that are solid.

        Args:
            solid_places: The places (node, axis) of the nodes that are marked as solid.
            stencil_radii: Each point's distance from its furthest neighbour.
        """
        centres = lattice([np.arange(count) + 0.5 for count in self.size])
        to_point, nearest = self.tree.query(centres)
        blocked = self._holes(to_point, nearest, stencil_radii)
        if len(solid_places):
            to_solid, _ = KDTree(solid_places, boxsize=self.tree.boxsize).query(centres)
            blocked |= to_solid < to_point
        blocked[self._cells(self.places)] = False
        blocked[self._cells(solid_places)] = True
        return blocked

    def _holes(self, to_point: np.ndarray, nearest: np.ndarray, stencil_radii: np.ndarray) -> np.ndarray:
        """Return a flat mask of the cells in holes, from each cell's distance to its `nearest` point."""
        axis_count = len(self.size)
        if axis_count == 1:  # on a line, a gap is no hole
            return np.zeros(to_point.size, bool)
        mean_radii = stencil_radii[self.neighbours].mean(axis=1)
        is_far = to_point > np.maximum(HOLE_DISTANCE * mean_radii[nearest], 1)
        with_diagonals = np.ones([3] * axis_count)
        patches, _ = ndimage.label(is_far.reshape(self.size), with_diagonals)
        patches = patches.ravel()
        patch_sizes = np.bincount(patches)
        return is_far & (patch_sizes[patches] > CHANCE_GAP)

    def _drop_hidden_neighbours(self) -> None:
        """Replace each neighbour that a solid hides from its point by the point itself."""
        for column in range(1, self.neighbours.shape[1]):
            hidden = ~self._sees(self.places, self.places[self.neighbours[:, column]])
            self.neighbours[hidden, column] = self.neighbours[hidden, 0]

    def _gradient_weights(self) -> np.ndarray:
        """Return `gradients`, by least squares in which a neighbour counts as 1 / its squared distance."""
        offsets = self._offsets(self.places[:, None], self.places[self.neighbours])
        squared_distances = (offsets**2).sum(axis=-1, keepdims=True)
        weighted = offsets / np.maximum(squared_distances, 1e-30)
        normal_matrices = offsets.swapaxes(1, 2) @ weighted
        return weighted @ np.linalg.pinv(normal_matrices, SINGULAR, hermitian=True)

    def _stencils(self, nearest: np.ndarray, places: np.ndarray) -> Stencils:
        """Return stencils at places (place, axis) that go from the `nearest` points along their gradients."""
        offsets = self._offsets(self.places[nearest], places)
        weights = np.einsum("pka,pa->pk", self.gradients[nearest], offsets)
        weights[:, 0] = 1 - weights[:, 1:].sum(axis=1)
        return Stencils(self.neighbours[nearest], weights)

    def _nearest(self, places: np.ndarray) -> np.ndarray:
        """Return the nearest point to each of the places (place, axis), even if a solid lies between."""
        _, nearest = self.tree.query(places)
        return nearest

    def _wrapped(self, places: np.ndarray) -> np.ndarray:
        """Return places (place, axis) brought into the mesh: around a ring, or else back to the edge."""
        # Twice, because the remainder of a tiny negative number rounds to the period itself.
        around_ring = places % self.size % self.size
        return np.where(self.periodic, around_ring, places.clip(0, self.size))

    def _offsets(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Return the vectors (..., axis) from the starts to the ends, the short way around a ring."""
        direct = ends - starts
        return direct - self.ring_lengths * np.round(direct / self.size)

    def _cells(self, places: np.ndarray) -> np.ndarray:
        """Return the flat index of the regular copy's cell at each of the places (place, axis)."""
        indices = self._wrapped(places).astype(int)
        return np.ravel_multi_index(tuple(indices.T), self.size, mode="clip")

    def _confined(self, starts: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Return how far (place, axis) one gets from the starts towards the targets without a solid."""
        if self.clearance is None:
            return targets
        indices = targets - 0.5
        kernels.confine(starts - 0.5, indices, self.clearance, self.size, self.periodic)
        # A target that was reached keeps its exact bits, which `_sees` relies on.
        is_reached = indices == targets - 0.5
        return np.where(is_reached, targets, indices + 0.5)

    def _sees(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Return, for each pair of places (place, axis), whether no solid lies between them."""
        ends = starts + self._offsets(starts, ends)
        return (self._confined(starts, ends) == ends).all(axis=1)


def _regular_shape(extent: np.ndarray, count: int) -> np.ndarray:
    """Return the cells per axis of a box with these lengths: about `count` in all, and nearly cubes.

    A short axis still gets a few cells, at the cost of the others.
    """
    axis_count = extent.size
    cells = extent * (count / extent.prod()) ** (1 / axis_count)
    fewest = min(FEWEST_CELLS, count ** (1 / axis_count))
    for _ in range(axis_count):  # to widen one axis may leave another with too few
        has_spare = cells > fewest
        cells = np.maximum(cells, fewest)
        cells[has_spare] *= (count / cells.prod()) ** (1 / max(has_spare.sum(), 1))
    return np.maximum(cells.round(), 2).astype(int)
