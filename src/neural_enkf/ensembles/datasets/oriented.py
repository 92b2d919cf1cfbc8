"""Fields that have a direction of their own at each node, as the velocity along an edge's normal has.

Such a value means something else at the next node, so it cannot move with a front. It takes after the
member whose other fields, around that node, are most like the analysis's.
"""

import numpy as np
from scipy.spatial import KDTree

from neural_enkf.ensembles.datasets.fields import Field
from neural_enkf.ensembles.datasets.stacking import StackedFields
from neural_enkf.ensembles.streaming.arrays import empty_like, ends
from neural_enkf.support.parallel import pieces

FEWEST_MEMBERS, SAMPLED_NODES, NEAR_POINTS = 5, 2000, 3
ROUGH = 0.15  # neighbours' squared differences over their squares, of the members' deviations
RIDGE = 0.01  # of the regression that takes the likest member the rest of the way


def is_oriented(field: Field, sound: np.ndarray) -> bool:
    """Whether neighbours deviate from the mean in step, but by factors that jump from node to node."""
    site = field.site
    if len(site.dimensions) > 1 or len(site.positions) < 2 or sound.size < FEWEST_MEMBERS:
        return False
    nodes = np.random.default_rng(0).permutation(field.values.shape[1])[:SAMPLED_NODES]
    others = site.tree.query(site.tree.data[nodes], [2])[1][:, 0].clip(max=site.tree.n - 1)
    ours, theirs = (np.nan_to_num(field.values[:, own][sound].astype(float)) for own in (nodes, others))
    ours, theirs = ours - ours.mean(axis=0), theirs - theirs.mean(axis=0)
    first, second, both = (np.sum(a * b, axis=0) for a, b in ((ours, ours), (theirs, theirs), (ours, theirs)))
    differing = np.sum(first + second - 2 * both)
    out_of_step = np.sum(
        (first + second) * (1 - np.abs(both) / np.sqrt(first * second + 1e-300)) * (first * second > 0)
    )
    return bool(differing > max(ROUGH * np.sum(first + second), 2 * out_of_step))


def following(field: Field, sound: np.ndarray, state: StackedFields, analysis: np.ndarray) -> np.ndarray:
    """The sound members' new values (member, node)."""
    axes = [list(state.main.positions).index(axis) for axis in field.site.positions]
    points = state.geometry.coordinates[axes].T
    near = KDTree(points).query(field.site.tree.data, range(1, min(NEAR_POINTS, len(points)) + 1))[1]
    moving = np.flatnonzero(state.varies)
    sizes = np.ptp([ends(state.values[:, index]) for index in moving], axis=1)[:, None, None]
    new = empty_like(field.values, (sound.size, len(near)), float)
    for own in pieces(len(near), sound.size**2 * moving.size * NEAR_POINTS):
        old = field.values[sound, own].T  # (node, member)
        before, after = (
            (fields[:, :, near[own]][:, moving] / sizes).transpose(2, 0, 1, 3).reshape(*old.shape, -1)
            for fields in (state.values, analysis)
        )
        distances = np.square(after[:, :, None] - before[:, None]).sum(axis=-1)
        likest = (distances + 1e-10 * (1 - np.eye(sound.size))).argmin(axis=2)
        deviations = before - before.mean(axis=1, keepdims=True)
        products = deviations.swapaxes(1, 2) @ deviations
        ridge = (RIDGE * np.trace(products, axis1=1, axis2=2) + 1e-6)[:, None, None] * np.eye(before.shape[2])
        slopes = np.linalg.solve(products + ridge, deviations.swapaxes(1, 2) @ np.nan_to_num(old)[..., None])
        rest = after - np.take_along_axis(before, likest[..., None], 1)
        values = np.take_along_axis(old, likest, 1) + (rest @ slopes)[..., 0]
        reach = np.ptp(old, axis=1, keepdims=True)
        values = values.clip(old.min(axis=1, keepdims=True) - reach, old.max(axis=1, keepdims=True) + reach)
        new[:, own] = values.T.clip(*field.limits)
    return new
