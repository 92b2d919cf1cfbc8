"""Interpolation among scattered points.

A sensor reads the corners of the *simplex* around it, which is a triangle or a tetrahedron of the points'
Delaunay mesh. Beyond the points' convex hull, it reads the nearest place on that hull.
"""

from itertools import combinations, product

import numpy as np
from scipy.spatial import Delaunay, KDTree, QhullError

from neural_enkf.ensembles.space.geometry import Geometry
from neural_enkf.ensembles.space.meshes import Stencils
from neural_enkf.support.parallel import serial_blas

# Only the points near the sensors are meshed: this many for each sensor, in a first and a second attempt.
NEIGHBOUR_COUNTS = (64, 4096)
# If those would come to more than this many times all of the points, all of the points are meshed instead.
MOST_OVERLAP = 8
SIMPLEX_TOLERANCE = 1e-9  # a sensor is still in a simplex if a corner's weight is this far below zero
SMALLEST_DISTANCE = 1e-15  # keeps the weight finite for a sensor that stands on a point

# A simplex is a sliver if its corners are on average further from the sensor than the points' spacing, and
# further than this many times the nearest point.
SLIVER_DISTANCE = 1.5
# A sensor is in a solid if a solid node is nearer than this share of the distance to the nearest point.
SOLID_DISTANCE = 0.25
# A sensor is outside if it is more than this many spacings from the nearest point, or beyond the points' box.
OUTSIDE_POINT_DISTANCE = 2
OUTSIDE_BOX_DISTANCE = 0.5


def among_scattered_points(
    geometry: Geometry, sensors: np.ndarray, extents: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find the points around each sensor.

    Args:
        geometry: The points, which need have no order.
        sensors: The sensors' places (sensor, axis).
        extents: The domain's length along each axis (axis,), in which distances are measured.

    Returns:
        The points and their weights, both (sensor, corner), and which sensors are outside (sensor,).
    """
    points, originals = _with_periodic_images(geometry)
    origin = points.min(axis=0)
    points = (points - origin) / extents
    sensors = (_within_one_period(geometry, sensors) - origin) / extents
    tree = KDTree(points)
    axis_count = points.shape[1]
    corner_count = axis_count + 1

    # Points that span no volume, such as those along a curve, keep these inverse-square weights.
    distances, nearest_points = tree.query(sensors, range(1, min(corner_count, tree.n) + 1))
    nearest = Stencils(nearest_points, 1 / np.maximum(distances, SMALLEST_DISTANCE) ** 2)
    to_nearest = distances[:, 0]

    # The spacing at a sensor is how far its nearest points must reach for a few neighbours of their own.
    reaches, _ = tree.query(points[nearest.points], [min(2**corner_count, tree.n)])
    spacing = reaches.max(axis=(1, 2))

    stencils = nearest
    if axis_count > 1:
        stencils, cell_sizes = _in_simplices(points, tree, sensors, nearest)
        spacing = np.maximum(spacing, cell_sizes)

    # Along the hull of irregular points lie slivers, whose corners are far from the sensor.
    to_corners = np.linalg.norm(points[stencils.points] - sensors[:, None], axis=-1)
    mean_to_corners = np.average(to_corners, axis=1, weights=stencils.weights)
    in_sliver = mean_to_corners > np.maximum(SLIVER_DISTANCE * to_nearest, spacing)
    corners, weights = stencils
    corners[in_sliver] = nearest.points[in_sliver]
    weights[in_sliver] = nearest.weights[in_sliver]
    weights /= weights.sum(axis=1, keepdims=True)

    if geometry.solid.any():
        solid_nodes = (geometry.nodes[:, geometry.solid].T - origin) / extents
        to_solid, _ = KDTree(solid_nodes).query(sensors)
        weights[to_solid < SOLID_DISTANCE * to_nearest] = 0

    beyond_box = np.maximum(-sensors, sensors - points.max(axis=0)).max(axis=1)
    outside = (to_nearest > OUTSIDE_POINT_DISTANCE * spacing) | (beyond_box > OUTSIDE_BOX_DISTANCE * spacing)
    return originals[corners], weights, outside


def _with_periodic_images(geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """Return the points (point, axis) with copies a period to either side, and each one's original index."""
    points = geometry.coordinates.T
    shifts_by_axis = [(0, -period, period) if period else (0,) for period in geometry.periods]
    images = [points + shift for shift in product(*shifts_by_axis)]
    return np.vstack(images), np.tile(np.arange(len(points)), len(images))


def _within_one_period(geometry: Geometry, sensors: np.ndarray) -> np.ndarray:
    """Return the sensors' places (sensor, axis), moved by whole periods to where the points are."""
    sensors = sensors.copy()
    for axis, period in enumerate(geometry.periods):
        if period:
            start = geometry.coordinates[axis].min()
            sensors[:, axis] = start + (sensors[:, axis] - start) % period
    return sensors


def _in_simplices(
    points: np.ndarray, tree: KDTree, sensors: np.ndarray, fallback: Stencils
) -> tuple[Stencils, np.ndarray]:
    """Return each sensor's stencil in its simplex or on the hull, and the size of the cells there (sensor,).

    Where the points cannot be meshed, a sensor keeps its stencil from `fallback`, and has the size 0.
    """
    corners = fallback.points.copy()
    weights = fallback.weights.copy()
    cell_sizes = np.zeros(len(sensors))

    pending = np.arange(len(sensors))
    for count in NEIGHBOUR_COUNTS:
        meshes_all = count * pending.size > MOST_OVERLAP * tree.n
        if meshes_all:
            meshed = np.arange(tree.n)
        else:
            _, neighbours = tree.query(sensors[pending], min(count, tree.n))
            meshed = np.unique(neighbours)
        try:
            mesh = Delaunay(points[meshed])
        except QhullError:
            continue

        _, nearest_in_mesh = KDTree(mesh.points).query(sensors[pending])
        cell_sizes[pending] = np.maximum(cell_sizes[pending], _cell_sizes(mesh)[nearest_in_mesh])

        with serial_blas():  # it solves a tiny system per simplex, on which threads only wait
            simplices = mesh.find_simplex(sensors[pending], tol=SIMPLEX_TOLERANCE)
        is_found = simplices >= 0
        found = pending[is_found]
        corners[found] = meshed[mesh.simplices[simplices[is_found]]]
        weights[found] = _barycentric_weights(mesh, simplices[is_found], sensors[found])
        pending = pending[~is_found]

        if meshes_all or count == NEIGHBOUR_COUNTS[-1]:
            for sensor in pending:
                face, face_weights = _nearest_on_hull(mesh, sensors[sensor])
                # A face has one corner fewer than a simplex, so one is repeated with no weight.
                corners[sensor] = meshed[np.append(face, face[0])]
                weights[sensor] = np.append(face_weights, 0)
            break
        if not pending.size:
            break
    return Stencils(corners, weights), cell_sizes


def _barycentric_weights(mesh: Delaunay, simplices: np.ndarray, sensors: np.ndarray) -> np.ndarray:
    """Return the weights (sensor, corner) of linear interpolation, for sensors within these simplices."""
    transforms = mesh.transform[simplices]
    inverse_edges = transforms[:, :-1]
    last_corners = transforms[:, -1]
    weights = np.einsum("sab,sb->sa", inverse_edges, sensors - last_corners)
    last_weights = 1 - weights.sum(axis=1)
    return np.column_stack([weights, last_weights]).clip(0)


def _cell_sizes(mesh: Delaunay) -> np.ndarray:
    """Return the long side of the cells at each point of a mesh (point,).

    A point's longest edge may cross a hole. So it counts only as far as each neighbour has one as long.
    """
    first_edges, edge_ends = mesh.vertex_neighbor_vertices
    edge_starts = np.repeat(np.arange(len(mesh.points)), np.diff(first_edges))
    lengths = np.linalg.norm(mesh.points[edge_starts] - mesh.points[edge_ends], axis=1)

    longest = np.zeros(len(mesh.points))
    np.maximum.at(longest, edge_starts, lengths)
    sizes = longest.copy()
    np.minimum.at(sizes, edge_starts, longest[edge_ends])
    return sizes


def _nearest_on_hull(mesh: Delaunay, sensor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the corners of the hull's face that is nearest to a sensor, and their weights at that place.

    The place may be at a corner, on an edge or within the face, so every subset of the corners is tried.
    """
    faces = mesh.convex_hull
    corner_count = faces.shape[1]
    candidates = []
    for size in range(1, corner_count + 1):
        for subset in combinations(range(corner_count), size):
            weights, distances = _projections(mesh, list(subset), sensor)
            face = distances.argmin()
            candidates.append((distances[face], faces[face], weights[face]))
    _, corners, corner_weights = min(candidates, key=lambda candidate: candidate[0])
    return corners, corner_weights


def _projections(mesh: Delaunay, subset: list[int], sensor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Project a sensor onto the point, line or plane through a subset of each hull face's corners.

    Returns:
        The corners' weights at each projection (face, corner), and its distance from the sensor (face,).
        The distance is infinite if the projection misses the face.
    """
    faces = mesh.convex_hull
    corners = mesh.points[faces[:, subset]]
    edges = (corners[:, 1:] - corners[:, :1]).swapaxes(1, 2)
    along_edges = np.einsum("fab,fb->fa", np.linalg.pinv(edges), sensor - corners[:, 0])

    weights = np.zeros(faces.shape)
    weights[:, subset] = np.column_stack([1 - along_edges.sum(axis=1), along_edges])
    projections = np.einsum("fk,fka->fa", weights, mesh.points[faces])
    distances = np.linalg.norm(projections - sensor, axis=1)
    distances[weights.min(axis=1) < 0] = np.inf
    return weights, distances
