"""Displacements that are multilinear between evenly spaced knots.

A displacement is given by its values (knot, axis). Places and displacements are measured in the cells of
the mesh's regular copy.
"""

from dataclasses import dataclass

import numpy as np

from neural_enkf.ensembles.space import kernels
from neural_enkf.ensembles.space.meshes import Mesh, Stencils, lattice

FEWEST_INTERVALS_ON_A_RING = 3  # so that a knot's two neighbours are different knots


@dataclass(frozen=True)
class KnotDensity:
    """How far apart the knots stand. Each field has a value for one, two and three axes.

    Attributes:
        cells_apart: The cells between two knots.
        most_knots: They stand further apart if there would be more than about so many.
    """

    cells_apart: tuple[int, int, int] = (8, 6, 6)
    most_knots: tuple[int, int, int] = (256, 150, 216)


class Knots:
    """The knots over a mesh, with a `density` that is `KnotDensity()` by default.

    Attributes:
        shape: The number of knots along each axis.
        spacing: The distance between two knots along each axis.
        places: The knots' places (knot, axis).
        cells: The knots at the corners of each box between them (box, corner).
    """

    def __init__(self, mesh: Mesh, density: KnotDensity | None = None) -> None:
        density = density or KnotDensity()
        axes = mesh.size.size
        least_apart = (mesh.size.prod() / density.most_knots[axes - 1]) ** (1 / axes)
        apart = max(density.cells_apart[axes - 1], least_apart)
        fewest = np.where(mesh.periodic, FEWEST_INTERVALS_ON_A_RING, 1)
        intervals = np.maximum(np.round(mesh.size / apart), fewest).astype(int)

        self.periodic = mesh.periodic
        self.shape = intervals + ~np.array(self.periodic)  # on a ring, the last knot is the first
        self.spacing = mesh.size / intervals
        self.places = lattice([np.arange(count) for count in self.shape]) * self.spacing
        middles = (lattice([np.arange(count) for count in intervals]) + 0.5) * self.spacing
        self.cells = self.stencils(middles).points

    def stencils(self, places: np.ndarray) -> Stencils:
        """Return the knots around places (place, axis), and their shares."""
        no_solids = np.empty(0, int)
        knots, shares = kernels.grid_stencils(places / self.spacing, self.shape, self.periodic, no_solids)
        return Stencils(knots, shares)

    def at(self, values: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Return the displacement with the values (knot, axis) at places (place, axis), in that shape."""
        return kernels.displace(np.ascontiguousarray(values), self.shape, self.spacing, self.periodic, places)

    def origins(self, values: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Return the places (row, place, axis) that each displacement carries to the given ones.

        Args:
            values: The displacements (row, knot, axis). None of them may fold.
            places: Where they are to arrive (place, axis).
        """
        return kernels.invert(np.ascontiguousarray(values), self.shape, self.spacing, self.periodic, places)

    def unfolded(self, values: np.ndarray) -> np.ndarray:
        """Return a copy of the displacements (row, knot, axis), changed only where they would fold."""
        values = np.array(values, float, order="C")
        kernels.unfold(values, self.cells, self.spacing, self.periodic)
        return values
