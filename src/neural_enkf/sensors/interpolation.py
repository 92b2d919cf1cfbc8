"""How a sensor reads the points around it: on a grid, on a curvilinear grid, or among scattered points."""

from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from scipy.spatial import Delaunay, KDTree, QhullError

from neural_enkf.ensembles.space.geometry import Geometry
from neural_enkf.ensembles.space.kernels import grid_stencils
from neural_enkf.sensors.observations import grid_neighbours
from neural_enkf.support.parallel import serial_blas

NEIGHBOURS = (64, 4096)  # of a sensor, among which a simplex around it is looked for
WEDGE = 0.8  # spacings from the axis to the first cells' centres, which lie far out in their triangles


class Readings(NamedTuple):
    points: np.ndarray  # (sensor, neighbour)
    weights: np.ndarray  # all zero in a solid
    outside: np.ndarray


def interpolation(geometry: Geometry, positions: np.ndarray) -> Readings:
    """For sensors at positions (axis, sensor). The outermost points may be half a cell from the walls."""
    if not positions.size:
        return Readings(np.empty((0, 1), int), np.empty((0, 1)), np.empty(0, bool))
    if geometry.axes is not None:
        outside = np.zeros(positions.shape[1], bool)
        for axis, position, period in zip(geometry.axes, positions, geometry.periods, strict=True):
            # Beside a wall's thin cells, half of one is less than a sensor's place is known to.
            margins = np.maximum(0.501 * np.diff(axis)[[0, -1]], 1e-4 * np.ptp(axis))
            low, high = axis[0] - margins[0], axis[-1] + margins[1]
            low = min(low, 0) if axis[0] < WEDGE * (axis[1] - axis[0]) else low
            outside |= (period is None) & ((position < low) | (position > high))
        return Readings(*grid_neighbours(geometry, positions), outside)
    if geometry.shape and not any(geometry.periods):
        return _on_curved_grid(geometry, positions.T)
    return _among_points(geometry, positions.T)


def _extent(nodes: np.ndarray) -> np.ndarray:
    extent = np.ptp(nodes, axis=0)
    return np.where(extent > 0, extent, 1)


def _on_curved_grid(geometry: Geometry, sensors: np.ndarray) -> Readings:
    """Newton's method finds each sensor's place in the grid's indices, from several nodes near it."""
    shape, extent = np.array(geometry.shape), _extent(geometry.nodes.T)
    nodes, sensors = geometry.nodes.T / extent, sensors / extent
    flat, no_solids = (False,) * shape.size, np.empty(0, int)

    def position(indices: np.ndarray) -> np.ndarray:
        points, weights = grid_stencils(np.ascontiguousarray(indices), shape, flat, no_solids)
        return np.einsum("sk,ska->sa", weights, nodes[points])

    starts = KDTree(nodes).query(sensors, range(1, min(4, len(nodes)) + 1))[1]
    indices = np.stack(np.unravel_index(starts.ravel(), shape), axis=1).astype(float)
    wanted = sensors.repeat(starts.shape[1], axis=0)
    best, least, sizes = indices.copy(), np.full(len(indices), np.inf), np.zeros(len(indices))
    for _ in range(60):
        here, towards = position(indices), np.where(indices > shape - 1.001, -1e-3, 1e-3)
        edges = np.stack(
            [
                (position(indices + towards * step) - here) / (towards @ step)[:, None]
                for step in np.eye(shape.size)
            ],
            2,
        )
        miss = np.linalg.norm(wanted - here, axis=1)
        better = miss < least
        best[better], least[better], sizes[better] = (
            indices[better],
            miss[better],
            np.linalg.norm(edges[better], axis=1).max(axis=1),
        )
        if least.max() < 1e-12:
            break
        step = np.einsum("sab,sb->sa", np.linalg.pinv(edges), wanted - here)
        # Beyond a wall, the place slides along it.
        free = ~(((indices <= 0) & (step < 0)) | ((indices >= shape - 1) & (step > 0)))
        step = np.einsum("sab,sb->sa", np.linalg.pinv(edges * free[:, None]), wanted - here)
        indices = (indices + step.clip(-4, 4)).clip(0, shape - 1)
    chosen = least.reshape(starts.shape).argmin(axis=1) + np.arange(len(sensors)) * starts.shape[1]
    points, weights = grid_stencils(best[chosen], shape, flat, geometry.numbers)
    return Readings(points, weights, least[chosen] > 0.75 * sizes[chosen])


def _with_images(geometry: Geometry, sensors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points, repeated beyond each seam, with their numbers; and the sensors, within the seams."""
    points, sensors = geometry.coordinates.T, sensors.copy()
    for axis, period in enumerate(geometry.periods):
        if period:
            start = points[:, axis].min()
            sensors[:, axis] = start + (sensors[:, axis] - start) % period
    turns = list(product(*[(0, -period, period) if period else (0,) for period in geometry.periods]))
    return np.vstack([points + turn for turn in turns]), np.tile(np.arange(len(points)), len(turns)), sensors


def _among_points(geometry: Geometry, sensors: np.ndarray) -> Readings:
    """Linear in the simplex around a sensor, or at the nearest place on the points' hull."""
    points, numbers, sensors = _with_images(geometry, sensors)
    start, extent, corners = points.min(axis=0), _extent(geometry.coordinates.T), points.shape[1] + 1
    points, sensors = (points - start) / extent, (sensors - start) / extent
    tree = KDTree(points)

    # Points that span no volume, such as those along a curve, keep these inverse-square weights.
    distances, around = tree.query(sensors, range(1, min(corners, tree.n) + 1))
    weights = 1 / np.maximum(distances, 1e-15) ** 2
    spacing = tree.query(points[around], [min(2**corners, tree.n)])[0].max(axis=(1, 2))
    beyond = np.maximum(-sensors, sensors - points.max(axis=0)).max(axis=1)

    pending, nearest = np.arange(len(sensors)), (around.copy(), weights.copy())
    for count in NEIGHBOURS if corners > 2 else ():
        everything = count * pending.size > 8 * tree.n
        near = (
            np.arange(tree.n)
            if everything
            else np.unique(tree.query(sensors[pending], min(count, tree.n))[1])
        )
        try:
            mesh = Delaunay(points[near])
        except QhullError:
            continue
        with serial_blas():  # it solves a tiny system per simplex, on which threads only wait
            simplices = mesh.find_simplex(sensors[pending], tol=1e-9)
        inside, maps = pending[simplices >= 0], mesh.transform[simplices[simplices >= 0]]
        shares = np.einsum("sab,sb->sa", maps[:, :-1], sensors[inside] - maps[:, -1])
        around[inside], weights[inside] = (
            near[mesh.simplices[simplices[simplices >= 0]]],
            np.c_[shares, 1 - shares.sum(axis=1)].clip(0),
        )
        if everything or count == NEIGHBOURS[-1]:
            for sensor in pending[simplices < 0]:
                face, shares = _nearest_on_hull(mesh, sensors[sensor])
                around[sensor], weights[sensor] = near[np.append(face, face[0])], np.append(shares, 0)
        spacing[pending] = np.maximum(
            spacing[pending], _cell_sizes(mesh)[KDTree(mesh.points).query(sensors[pending])[1]]
        )
        if everything or not (pending := pending[simplices < 0]).size:
            break

    # Along the hull of irregular points lie slivers, whose corners are far from the sensor.
    reach = np.average(np.linalg.norm(points[around] - sensors[:, None], axis=-1), axis=1, weights=weights)
    slivers = reach > np.maximum(1.5 * distances[:, 0], spacing)
    around[slivers], weights[slivers] = (part[slivers] for part in nearest)
    weights /= weights.sum(axis=1, keepdims=True)
    if geometry.solid.any():
        to_solid = KDTree((geometry.nodes[:, geometry.solid].T - start) / extent).query(sensors)[0]
        weights[to_solid < 0.25 * distances[:, 0]] = 0
    return Readings(numbers[around], weights, (distances[:, 0] > 2 * spacing) | (beyond > 0.5 * spacing))


def _cell_sizes(mesh: Delaunay) -> np.ndarray:
    """Per point, the long side of the cells there. Its neighbours tell an edge across a hole from one."""
    starts, others = mesh.vertex_neighbor_vertices
    own = np.repeat(np.arange(len(mesh.points)), np.diff(starts))
    longest = np.zeros(len(mesh.points))
    np.maximum.at(longest, own, np.linalg.norm(mesh.points[own] - mesh.points[others], axis=1))
    sizes = longest.copy()
    np.minimum.at(sizes, own, longest[others])
    return sizes


def _nearest_on_hull(mesh: Delaunay, sensor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A face, and its corners' shares. The place may be within the face, on an edge or at a corner."""
    faces, found = mesh.convex_hull, []
    for size in range(1, faces.shape[1] + 1):
        for part in map(list, combinations(range(faces.shape[1]), size)):
            corners = mesh.points[faces[:, part]]
            edges = (corners[:, 1:] - corners[:, :1]).swapaxes(1, 2)
            along = np.einsum("fab,fb->fa", np.linalg.pinv(edges), sensor - corners[:, 0])
            shares = np.zeros(faces.shape)
            shares[:, part] = np.c_[1 - along.sum(axis=1), along]
            gaps = np.linalg.norm(np.einsum("fk,fka->fa", shares, mesh.points[faces]) - sensor, axis=1)
            gaps[shares.min(axis=1) < 0] = np.inf
            found.append((gaps.min(), faces[gaps.argmin()], shares[gaps.argmin()]))
    return min(found, key=lambda place: place[0])[1:]
