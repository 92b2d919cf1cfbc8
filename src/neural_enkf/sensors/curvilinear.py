"""Interpolation on a curvilinear grid, whose nodes have a grid's indices but may stand anywhere.

A sensor's place is written as fractional indices: (2.5, 7) is halfway from the node (2, 7) to (3, 7).
Newton's method finds them, and the interpolation is multilinear in them.
"""

import numpy as np
from scipy.spatial import KDTree

from neural_enkf.ensembles.space.geometry import Geometry
from neural_enkf.ensembles.space.kernels import grid_stencils

STARTS_PER_SENSOR = 4  # Newton's method starts from each of this many nearest nodes
MOST_ITERATIONS = 60
CONVERGED = 1e-12  # the distance from every sensor, in extents of the domain, at which the search ends
LONGEST_STEP = 4  # of Newton's method, in cells along each dimension
DIFFERENCE_STEP = 1e-3  # of the finite differences, in cells
# The differences go backwards within DIFFERENCE_STEP of the last node: above the grid's size less this.
BACKWARD_MARGIN = 1.001
OUTSIDE_DISTANCE = 0.75  # a sensor is outside if it is further from the grid than this many cells there


def on_curvilinear_grid(
    geometry: Geometry, sensors: np.ndarray, extents: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find the cell around each sensor.

    Args:
        geometry: A curvilinear grid with no periodic axis.
        sensors: The sensors' places (sensor, axis).
        extents: The domain's length along each axis (axis,), in which distances are measured.

    Returns:
        The cell's corners and their weights, both (sensor, corner), and which sensors are outside (sensor,).
    """
    shape = np.array(geometry.shape)
    nodes = geometry.nodes.T / extents
    sensors = sensors / extents

    # Each pair of a sensor and one of its nearest nodes is a search of its own.
    start_count = min(STARTS_PER_SENSOR, len(nodes))
    _, nearest_nodes = KDTree(nodes).query(sensors, range(1, start_count + 1))
    starts = np.stack(np.unravel_index(nearest_nodes.ravel(), shape), axis=1).astype(float)
    targets = sensors.repeat(start_count, axis=0)
    indices, misses, cell_sizes = _search(nodes, shape, starts, targets)

    first_search = np.arange(len(sensors)) * start_count
    best_search = first_search + misses.reshape(nearest_nodes.shape).argmin(axis=1)
    periodic = (False,) * shape.size
    points, weights = grid_stencils(indices[best_search], shape, periodic, geometry.numbers)
    outside = misses[best_search] > OUTSIDE_DISTANCE * cell_sizes[best_search]
    return points, weights, outside


def _search(
    nodes: np.ndarray, shape: np.ndarray, indices: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Move fractional indices (search, dimension) towards their targets (search, axis) by Newton's method.

    Returns:
        For each search, the indices that came closest, their distance from the target, and the longest edge
        of the cell there.
    """
    best_indices = indices.copy()
    least_misses = np.full(len(indices), np.inf)
    cell_sizes = np.zeros(len(indices))
    for _ in range(MOST_ITERATIONS):
        places = _places(nodes, shape, indices)
        jacobians = _jacobians(nodes, shape, indices, places)
        residuals = targets - places
        misses = np.linalg.norm(residuals, axis=1)

        better = misses < least_misses
        best_indices[better] = indices[better]
        least_misses[better] = misses[better]
        cell_sizes[better] = np.linalg.norm(jacobians[better], axis=1).max(axis=1)
        if least_misses.max() < CONVERGED:
            break

        # Beyond a wall, the place slides along it: the step is taken again without the blocked dimensions.
        step = _newton_step(jacobians, residuals)
        leaves_below = (indices <= 0) & (step < 0)
        leaves_above = (indices >= shape - 1) & (step > 0)
        free = ~(leaves_below | leaves_above)
        step = _newton_step(jacobians * free[:, None], residuals)

        indices = indices + step.clip(-LONGEST_STEP, LONGEST_STEP)
        indices = indices.clip(0, shape - 1)
    return best_indices, least_misses, cell_sizes


def _places(nodes: np.ndarray, shape: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Return the places (search, axis) at fractional indices (search, dimension), whether solid or not."""
    periodic = (False,) * shape.size
    no_solids = np.empty(0, int)
    corners, weights = grid_stencils(np.ascontiguousarray(indices), shape, periodic, no_solids)
    return np.einsum("sk,ska->sa", weights, nodes[corners])


def _jacobians(nodes: np.ndarray, shape: np.ndarray, indices: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return the places' derivatives by the indices (search, axis, dimension), which are the cells' edges."""
    steps = np.where(indices > shape - BACKWARD_MARGIN, -DIFFERENCE_STEP, DIFFERENCE_STEP)
    derivatives = []
    for dimension in range(shape.size):
        moved = indices.copy()
        moved[:, dimension] += steps[:, dimension]
        differences = _places(nodes, shape, moved) - places
        derivatives.append(differences / steps[:, dimension, None])
    return np.stack(derivatives, axis=2)


def _newton_step(jacobians: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Return the change of the indices (search, dimension) that best removes the residuals (search, axis)."""
    return np.einsum("sab,sb->sa", np.linalg.pinv(jacobians), residuals)
