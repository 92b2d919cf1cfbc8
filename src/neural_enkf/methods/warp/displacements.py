"""Displacements that are multilinear between evenly spaced knots. Their values are (..., knot, axis)."""

import numpy as np

from neural_enkf.ensembles.space import kernels
from neural_enkf.ensembles.space.meshes import Mesh, Stencils, lattice

# By the number of axes: the cells between two knots, and the most knots that this may give.
KNOT_CELLS = {1: 8, 2: 6, 3: 6}
MOST_KNOTS = {1: 256, 2: 150, 3: 216}


class Knots:
    def __init__(self, mesh: Mesh) -> None:
        axes, self.periodic = mesh.size.size, mesh.periodic
        apart = max(KNOT_CELLS[axes], (mesh.size.prod() / MOST_KNOTS[axes]) ** (1 / axes))
        spans = np.maximum(np.round(mesh.size / apart), np.where(self.periodic, 3, 1)).astype(int)
        self.shape, self.spacing = spans + ~np.array(self.periodic), mesh.size / spans
        self.places = lattice([np.arange(count) for count in self.shape]) * self.spacing
        self.cells = self.stencils((lattice([np.arange(n) for n in spans]) + 0.5) * self.spacing).points

    def stencils(self, places: np.ndarray) -> Stencils:
        no_solids = np.empty(0, int)
        return Stencils(*kernels.grid_stencils(places / self.spacing, self.shape, self.periodic, no_solids))

    def at(self, values: np.ndarray, places: np.ndarray) -> np.ndarray:
        """One displacement at places (point, axis)."""
        return kernels.displace(np.ascontiguousarray(values), self.shape, self.spacing, self.periodic, places)

    def origins(self, values: np.ndarray, places: np.ndarray) -> np.ndarray:
        """(row, point, axis): what each displacement carries to the places. None of them may fold."""
        return kernels.invert(np.ascontiguousarray(values), self.shape, self.spacing, self.periodic, places)

    def unfolded(self, values: np.ndarray) -> np.ndarray:
        """The displacements (row, knot, axis), changed only where they would fold."""
        values = np.array(values, float, order="C")
        kernels.unfold(values, self.cells, self.spacing, self.periodic)
        return values
