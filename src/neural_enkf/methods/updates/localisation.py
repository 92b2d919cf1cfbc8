"""The local ETKF: each place heeds only the observations near it.

Far-off observations correlate with a place mostly by chance when the members are few. The ETKF's blend of
the members is found at the nodes of a lattice, and interpolated between them. A column with no place heeds
all observations. The method is that of Hunt, Kostelich and Szunyogh (Physica D 230, 2007).
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array

from neural_enkf.ensembles.space.geometry import Geometry
from neural_enkf.ensembles.space.kernels import grid_stencils
from neural_enkf.methods.updates.kalman import etkf

HALF_WIDTH = 1.82  # of the taper, in radii; about the root of 10 / 3, which matches a Gaussian's curvature
SPACING_GROWTH = 1.02  # the steps in which a lattice is coarsened until it has few enough nodes
NEGLIGIBLE_SHARE = 1e-9  # of a node in a column's update
NEGLIGIBLE_WEIGHT = 1e-3  # of an observation at a node
SPOT_SPACING = 0.25  # in radii, of the places along a line to which a node's distance is measured


@dataclass(frozen=True)
class LatticeDensity:
    """How close together the nodes of a local update stand.

    Attributes:
        nodes_per_radius: Along each axis.
        most_nodes: The lattice is made coarser if it would have more cells than this.
        widest_gap: The most radii between two nodes. The radius is raised to keep to it, since a sensor
            between nodes that are further apart would change nothing.
    """

    nodes_per_radius: float = 2
    most_nodes: int = 2000
    widest_gap: float = 1.5


@dataclass(frozen=True)
class FixedLocalisation:
    """Every update is a local ETKF.

    Attributes:
        radius: The standard deviation of the taper, in the grid's units.
        density: That of the lattice.
    """

    radius: float
    density: LatticeDensity = field(default_factory=LatticeDensity)


@dataclass(frozen=True)
class AutomaticLocalisation:
    """A local ETKF is tried if the global update fits the observations badly, and the best fit is kept.

    No blend of few members fits many independent fronts, though each place has a blend that does.

    Attributes:
        radii: The radii to try in turn, as shares of the domain's length.
        chance: The probability that a sound analysis fits so badly that a local one is tried.
        most_members: More members seldom need it, and its cost grows with their square.
        density: That of the lattice.
    """

    radii: tuple[float, ...] = (1 / 8, 1 / 16)
    chance: float = 0.05
    most_members: int = 128
    density: LatticeDensity = field(default_factory=LatticeDensity)


def taper(distance: np.ndarray, radius: float) -> np.ndarray:
    """Return the weights at some distances: near a Gaussian of that standard deviation, and 0 far away.

    The function is Gaspari and Cohn's (Q. J. R. Meteorol. Soc. 125, 1999). It reaches 0 at 3.64 radii.
    """
    r = distance / (HALF_WIDTH * radius)
    inner = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], r)
    outer = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], r) - 2 / (3 * np.maximum(r, 1))
    return np.where(r < 1, inner, np.where(r < 2, outer, 0))


class Lattice:
    """Evenly spaced nodes over a geometry, close enough for a radius.

    Attributes:
        geometry: The points that the nodes cover.
        radius: The radius in the grid's units, raised if the nodes are too few for the one asked for.
        size: The number of nodes.
        places: Their coordinates (axis, node).
    """

    def __init__(self, geometry: Geometry, radius: float, density: LatticeDensity | None = None) -> None:
        density = density or LatticeDensity()
        coordinates = geometry.coordinates
        self.geometry = geometry
        self.start = coordinates.min(axis=1)
        self.periodic = tuple(bool(period) for period in geometry.periods)
        sides = zip(geometry.periods, np.ptp(coordinates, axis=1), strict=True)
        extent = np.array([period or side for period, side in sides])

        cells = _cells_per_axis(extent, radius / density.nodes_per_radius, density.most_nodes)
        self.shape = cells.astype(int) + ~np.array(self.periodic)  # on a ring, the last node is the first
        self.size = int(self.shape.prod())
        self.spacing = np.where(extent > 0, extent, 1) / cells
        self.radius = max(radius, float(self.spacing[extent > 0].max()) / density.widest_gap)

        indices = np.indices(self.shape).reshape(extent.size, -1).T
        self.places = (self.start + self.spacing * indices).T

    def stencils(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the nodes around places (axis, place) and their shares, both as (place, corner)."""
        indices = np.ascontiguousarray((places.T - self.start) / self.spacing)
        no_solids = np.empty(0, int)
        return grid_stencils(indices, self.shape, self.periodic, no_solids)


def _cells_per_axis(extent: np.ndarray, spacing: float, most_cells: int) -> np.ndarray:
    while True:
        cells = np.ceil(extent / spacing).clip(1)
        if not cells.prod() > most_cells:
            return cells
        spacing *= SPACING_GROWTH


def _spots_along_lines(
    positions: np.ndarray, ends: np.ndarray | None, spacing: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return places (axis, spot) all along each observation's line, and the index of each one's first."""
    if ends is None:
        return positions, np.arange(positions.shape[1])
    lengths = np.nan_to_num(np.linalg.norm(ends - positions, axis=0))
    counts = 1 + np.ceil(lengths / spacing).astype(int)
    lines = zip(positions.T, ends.T, counts, strict=True)
    spots = np.concatenate([np.linspace(start, end, count) for start, end, count in lines])
    return spots.T, np.cumsum(counts) - counts


class _Patch(NamedTuple):
    """The part of a local update that is made at one node."""

    columns: np.ndarray  # those around the node
    shares: np.ndarray  # of the node in each of those columns
    observations: np.ndarray  # those near the node
    root_weights: np.ndarray  # the square root of the taper at each of those observations


class LocalUpdate:
    """An `Update` in which each column heeds the observations near it.

    Args:
        lattice: The nodes, and the radius.
        places: Where the columns stand (axis, column), with NaN for one that has no place.
        positions: Where the observations were made (axis, observation). One with NaN is heeded everywhere.
        ends: The far ends of their lines, if any is a mean along a line. It is heeded all along that.
    """

    def __init__(
        self, lattice: Lattice, places: np.ndarray, positions: np.ndarray, ends: np.ndarray | None = None
    ) -> None:
        spots, first_spots = _spots_along_lines(positions, ends, SPOT_SPACING * lattice.radius)
        is_placeless = np.isnan(places[0])
        self.placeless = np.flatnonzero(is_placeless)

        nodes, shares = lattice.stencils(np.nan_to_num(places))
        shares[is_placeless[:, None] | (shares < NEGLIGIBLE_SHARE)] = 0
        columns = np.repeat(np.arange(len(nodes)), nodes.shape[1])
        by_node = csc_array((shares.ravel(), (columns, nodes.ravel())))  # (column, node)
        by_node.eliminate_zeros()

        self.patches = []
        for node in np.flatnonzero(np.diff(by_node.indptr)):
            to_spots = lattice.geometry.distances(lattice.places[:, [node]], spots)[0]
            distances = np.minimum.reduceat(np.nan_to_num(to_spots), first_spots)
            weights = taper(distances, lattice.radius)
            near = np.flatnonzero(weights > NEGLIGIBLE_WEIGHT)
            if near.size:
                entries = slice(by_node.indptr[node], by_node.indptr[node + 1])
                patch = _Patch(by_node.indices[entries], by_node.data[entries], near, np.sqrt(weights[near]))
                self.patches.append(patch)

    def __call__(
        self,
        forecast: np.ndarray,
        predicted: np.ndarray,
        observed: np.ndarray,
        sigma: np.ndarray,
        random: np.random.Generator,
    ) -> np.ndarray:
        analysis = forecast.copy()
        for patch in self.patches:
            near = patch.observations
            before = forecast[:, patch.columns]
            after = etkf(before, predicted[:, near], observed[near], sigma[near] / patch.root_weights, random)
            analysis[:, patch.columns] += patch.shares * (after - before)
        if self.placeless.size:
            before = forecast[:, self.placeless]
            analysis[:, self.placeless] = etkf(before, predicted, observed, sigma, random)
        return analysis
