"""The local ETKF: each place heeds only the observations near it (Hunt, Kostelich and Szunyogh 2007).

Far-off observations correlate with a place mostly by chance when the members are few. The ETKF's
blend of the members is found at the nodes of a lattice, and interpolated between them. A column
with no place heeds all observations.
"""

import numpy as np
from scipy.sparse import csc_array

from neural_enkf.ensembles.space.geometry import Geometry
from neural_enkf.ensembles.space.kernels import grid_stencils
from neural_enkf.methods.updates.kalman import etkf

NODES_PER_RADIUS = 2
MOST_NODES = 2000
WIDEST = 1.5  # radii between two nodes


def taper(distance: np.ndarray, radius: float) -> np.ndarray:
    """Gaspari and Cohn's function: near a Gaussian with that standard deviation, and 0 from 3.64 radii on."""
    r = distance / (1.82 * radius)
    inner = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], r)
    outer = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], r) - 2 / (3 * np.maximum(r, 1))
    return np.where(r < 1, inner, np.where(r < 2, outer, 0))


class Lattice:
    """Evenly spaced nodes over a geometry, close enough for a radius."""

    def __init__(self, geometry: Geometry, radius: float) -> None:
        self.geometry, points = geometry, geometry.coordinates
        self.start, self.periodic = points.min(axis=1), tuple(bool(period) for period in geometry.periods)
        extent = np.array([p or e for p, e in zip(geometry.periods, np.ptp(points, axis=1), strict=True)])
        spacing = radius / NODES_PER_RADIUS
        while (spans := np.ceil(extent / spacing).clip(1)).prod() > MOST_NODES:
            spacing *= 1.02
        self.shape = spans.astype(int) + ~np.array(self.periodic)
        self.size, self.spacing = int(self.shape.prod()), np.where(extent > 0, extent, 1) / spans
        # A sensor between nodes that are too far apart would change nothing.
        self.radius = max(radius, float(self.spacing[extent > 0].max()) / WIDEST)
        self.places = (self.start + self.spacing * np.indices(self.shape).reshape(extent.size, -1).T).T

    def stencils(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nodes around places (axis, place), and their shares."""
        indices = np.ascontiguousarray((places.T - self.start) / self.spacing)
        return grid_stencils(indices, self.shape, self.periodic, np.empty(0, int))


class LocalUpdate:
    """An `Update`, for columns at `places` (axis, column) and observations at `positions`."""

    def __init__(self, lattice: Lattice, places: np.ndarray, positions: np.ndarray) -> None:
        placeless = np.isnan(places[0])
        nodes, shares = lattice.stencils(np.nan_to_num(places))
        shares[placeless[:, None] | (shares < 1e-9)] = 0
        columns = np.repeat(np.arange(len(nodes)), nodes.shape[1])
        matrix = csc_array((shares.ravel(), (columns, nodes.ravel())))
        matrix.eliminate_zeros()

        self.everywhere, self.patches = np.flatnonzero(placeless), []
        for node in np.flatnonzero(np.diff(matrix.indptr)):
            weights = taper(
                lattice.geometry.distances(lattice.places[:, [node]], positions)[0], lattice.radius
            )
            if (near := np.flatnonzero(weights > 1e-3)).size:
                own = slice(*matrix.indptr[node : node + 2])
                self.patches.append((matrix.indices[own], matrix.data[own], near, np.sqrt(weights[near])))

    def __call__(
        self,
        forecast: np.ndarray,
        predicted: np.ndarray,
        observed: np.ndarray,
        sigma: np.ndarray,
        random: np.random.Generator,
    ) -> np.ndarray:
        analysis = forecast.copy()
        for columns, shares, near, trust in self.patches:
            before = forecast[:, columns]
            after = etkf(before, predicted[:, near], observed[near], sigma[near] / trust, random)
            analysis[:, columns] += shares * (after - before)
        if self.everywhere.size:
            analysis[:, self.everywhere] = etkf(
                forecast[:, self.everywhere], predicted, observed, sigma, random
            )
        return analysis
