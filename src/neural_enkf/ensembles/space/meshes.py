"""What every mesh can do: read a field between its points, and never through a solid.

A *point* is a node of the mesh that is not solid, and a *place* is any position. The warp measures length
in the cells of a regular copy of the mesh: along an axis of n cells, places run from 0 to n.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy import ndimage

from neural_enkf.ensembles.space import kernels


class Stencils(NamedTuple):
    """For each of some places, the weighted sum of points that gives a field's value there.

    Attributes:
        points: The points' indices (place, neighbour).
        weights: Their weights (place, neighbour).
    """

    points: np.ndarray
    weights: np.ndarray

    def read(self, field: np.ndarray) -> np.ndarray:
        """Return a field (variable, point) at the places, as (variable, place).

        No value leaves the range of the points that it is made of.
        """
        return kernels.gather(field, self.points, self.weights)


class Mesh(Protocol):
    """Points between which a field can be read.

    Attributes:
        size: The regular copy's number of cells along each axis.
        periodic: Per axis, whether it is a ring.
        places: The points' places (point, axis).
        has_dead_ends: Whether `beside` may fail to go on, though there is no wall.
    """

    size: np.ndarray
    periodic: tuple[bool, ...]
    places: np.ndarray
    has_dead_ends: bool = False

    def reach(self, starts: np.ndarray, targets: np.ndarray) -> Stencils:
        """Return stencils at the targets, or as near to them as one gets without crossing a solid.

        Args:
            starts: The places (place, axis) in the fluid from which one sets out.
            targets: The place (place, axis) that one heads for from each.
        """

    def read(self, field: np.ndarray, starts: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Return a field (variable, point) as (variable, place), where `reach(starts, targets)` gets to."""
        return self.reach(starts, targets).read(field)

    def read_marked(
        self, field: np.ndarray, marks: np.ndarray, starts: np.ndarray, targets: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return what `read` does, and a mask of the places whose values depend on a marked point.

        Args:
            field: The values (variable, point).
            marks: Per point, a positive number if it is marked, and otherwise zero.
            starts: As for `reach`.
            targets: As for `reach`.
        """
        stencils = self.reach(starts, targets)
        is_marked = (marks[stencils.points] * stencils.weights).any(axis=1)
        return stencils.read(field), is_marked

    def sample(self, places: np.ndarray) -> tuple[Stencils, np.ndarray]:
        """Return stencils at any places (place, axis), and a mask of the places that are in the fluid."""

    def beside(self, points: np.ndarray, axis: int, sign: int) -> np.ndarray:
        """Return the next point from each of some points, or the same one at a wall.

        Args:
            points: The points' indices.
            axis: The axis along which to step.
            sign: 1 to step up that axis, and -1 to step down.
        """

    def second_difference(self, points: np.ndarray, axis: int) -> Stencils:
        """Return stencils of the second difference along an axis at these points. It is zero at a wall."""
        below = self.beside(points, axis, -1)
        above = self.beside(points, axis, 1)
        has_both_sides = (below != points) & (above != points)
        weights = has_both_sides[:, None] * np.array([-2.0, 1.0, 1.0])
        return Stencils(np.stack([points, below, above], axis=1), weights)


def lattice(axes: Sequence[np.ndarray]) -> np.ndarray:
    """Return every combination (point, axis) of the positions along the axes, with the last axis fastest."""
    positions = np.meshgrid(*axes, indexing="ij", copy=False)
    return np.stack(positions, axis=-1).reshape(-1, len(axes))


def centroids(mesh: Mesh, stencils: Stencils) -> np.ndarray:
    """Return the places (place, axis) that stencils on a mesh read: the weighted means of their points."""
    places = mesh.places[stencils.points]
    offsets = places - places[:, :1]
    ring_lengths = np.where(mesh.periodic, mesh.size, 0)
    offsets -= ring_lengths * np.round(offsets / mesh.size)  # the short way around
    return places[:, 0] + np.einsum("pk,pka->pa", stencils.weights, offsets)


def solid_clearance(solid: np.ndarray, periodic: Sequence[bool]) -> np.ndarray:
    """Return a lower bound on each cell's distance to a solid, in cells, as a flat array.

    It is zero in the solids alone. A ring's seam counts as nearly a solid, since one may lie beyond it.

    Args:
        solid: A mask of the solid cells, in the shape of their grid.
        periodic: Per axis, whether it is a ring.
    """
    distance = ndimage.distance_transform_cdt(~solid)
    for axis in np.flatnonzero(periodic):
        index = np.arange(solid.shape[axis])
        to_seam = 1 + np.minimum(index, index[::-1])
        later_axes = solid.ndim - 1 - axis
        distance = np.minimum(distance, to_seam.reshape([-1] + [1] * later_axes))
    return distance.astype(np.int32).ravel()
