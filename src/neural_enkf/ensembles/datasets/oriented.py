"""Fields that have a direction of their own at each node, as the velocity along an edge's normal has.

Such an *oriented* value means something else at the next node, so it cannot move with a front. It takes
after the member whose other fields, around that node, are most like the analysis's.
"""

import numpy as np
from scipy.spatial import KDTree

from neural_enkf.ensembles.datasets.fields import Field
from neural_enkf.ensembles.datasets.stacking import StackedFields
from neural_enkf.ensembles.streaming.arrays import empty_like, ends
from neural_enkf.support.parallel import pieces

# These decide whether a field is oriented.
FEWEST_MEMBERS = 5  # with fewer, no field is taken for oriented
SAMPLED_NODES = 2000  # this many nodes are compared with their nearest neighbours
ROUGH = 0.15  # the least ratio of the neighbours' squared differences to their squares
IN_STEP = 2  # the least ratio of those differences to the part that poor correlation accounts for

# These decide its new values.
NEAR_POINTS = 3  # the other fields are compared at this many points around a node
OWN_ADVANTAGE = 1e-10  # a squared distance; among equally near members, each takes after itself
RIDGE = 0.01  # the regression's ridge, as a share of the trace of its normal matrix
LEAST_RIDGE = 1e-6  # keeps that matrix regular where the members do not differ


def is_oriented(field: Field, sound: np.ndarray) -> bool:
    """Return whether neighbours deviate from the mean in step, but by factors that jump from node to node.

    Args:
        field: The field. Only one on an unstructured mesh of two or three axes can be oriented.
        sound: The indices of the sound members.
    """
    site = field.site
    if len(site.dimensions) > 1 or len(site.positions) < 2 or sound.size < FEWEST_MEMBERS:
        return False
    nodes = np.random.default_rng(0).permutation(field.values.shape[1])[:SAMPLED_NODES]
    _, second_nearest = site.tree.query(site.tree.data[nodes], [2])  # the nearest is the node itself
    neighbours = second_nearest[:, 0].clip(max=site.tree.n - 1)

    at_nodes = _deviations(field, nodes, sound)
    at_neighbours = _deviations(field, neighbours, sound)
    node_squares = np.sum(at_nodes * at_nodes, axis=0)
    neighbour_squares = np.sum(at_neighbours * at_neighbours, axis=0)
    products = np.sum(at_nodes * at_neighbours, axis=0)

    squares = node_squares + neighbour_squares
    squared_differences = np.sum(squares - 2 * products)
    correlations = np.abs(products) / np.sqrt(node_squares * neighbour_squares + 1e-300)
    both_vary = node_squares * neighbour_squares > 0
    out_of_step = np.sum(squares * (1 - correlations) * both_vary)
    return bool(squared_differences > max(ROUGH * np.sum(squares), IN_STEP * out_of_step))


def oriented_analysis(
    field: Field, sound: np.ndarray, state: StackedFields, analysis: np.ndarray
) -> np.ndarray:
    """Return the new values (member, node) of an oriented field, which follow the other fields' analysis.

    Args:
        field: The oriented field.
        sound: The indices of the sound members. The result has only those.
        state: The other fields, before the analysis.
        analysis: The other fields after it, as (member, field, point).
    """
    near_points = _near_points(field, state)
    varying = np.flatnonzero(state.varies)
    ranges = np.ptp([ends(state.values[:, index]) for index in varying], axis=1)

    def features(fields: np.ndarray, nodes: slice) -> np.ndarray:
        """Return the varying fields around some nodes, over their ranges, as (node, member, feature)."""
        around = fields[:, :, near_points[nodes]][:, varying]  # (member, field, node, near point)
        by_node = (around / ranges[:, None, None]).transpose(2, 0, 1, 3)
        return by_node.reshape(len(by_node), sound.size, -1)

    new = empty_like(field.values, (sound.size, len(near_points)), float)
    values_per_node = sound.size**2 * varying.size * NEAR_POINTS
    for nodes in pieces(len(near_points), values_per_node):
        old = field.values[sound, nodes].T
        predicted = _predict(old, features(state.values, nodes), features(analysis, nodes))
        new[:, nodes] = predicted.T.clip(*field.limits)
    return new


def _deviations(field: Field, nodes: np.ndarray, sound: np.ndarray) -> np.ndarray:
    """Return the sound members' deviations (member, node) from their mean. A missing value counts as zero."""
    values = np.nan_to_num(field.values[:, nodes][sound].astype(float))
    return values - values.mean(axis=0)


def _near_points(field: Field, state: StackedFields) -> np.ndarray:
    """Return the state's nearest points to each of a field's nodes, as (node, near point)."""
    main_axes = list(state.main.positions)
    axes = [main_axes.index(axis) for axis in field.site.positions]
    points = state.geometry.coordinates[axes].T
    count = min(NEAR_POINTS, len(points))
    _, nearest = KDTree(points).query(field.site.tree.data, range(1, count + 1))
    return nearest


def _predict(old: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Return new values (node, member) of an oriented field, from how the other fields changed.

    At each node, member i takes after the member j whose features before are nearest to its own after:

        new[i] = old[j] + slopes . (after[i] - before[j])

    The result stays within one range of the old values.

    Args:
        old: The oriented field's values (node, member).
        before: The other fields' features (node, member, feature) before the analysis.
        after: The same after it.
    """
    distances = np.square(after[:, :, None] - before[:, None]).sum(axis=-1)  # (node, i, j)
    is_other_member = 1 - np.eye(old.shape[1])
    nearest = (distances + OWN_ADVANTAGE * is_other_member).argmin(axis=2)
    remainder = after - np.take_along_axis(before, nearest[..., None], 1)
    correction = (remainder @ _slopes(old, before))[..., 0]
    new = np.take_along_axis(old, nearest, 1) + correction

    old_range = np.ptp(old, axis=1, keepdims=True)
    lowest = old.min(axis=1, keepdims=True) - old_range
    highest = old.max(axis=1, keepdims=True) + old_range
    return new.clip(lowest, highest)


def _slopes(values: np.ndarray, features: np.ndarray) -> np.ndarray:
    """Return the slopes (node, feature, 1) of each node's ridge regression over the members.

    Args:
        values: What is predicted, as (node, member).
        features: What predicts it, as (node, member, feature).
    """
    deviations = features - features.mean(axis=1, keepdims=True)
    transposed = deviations.swapaxes(1, 2)
    normal_matrix = transposed @ deviations
    ridge = RIDGE * np.trace(normal_matrix, axis1=1, axis2=2) + LEAST_RIDGE
    regular_matrix = normal_matrix + ridge[:, None, None] * np.eye(features.shape[2])
    return np.linalg.solve(regular_matrix, transposed @ np.nan_to_num(values)[..., None])
