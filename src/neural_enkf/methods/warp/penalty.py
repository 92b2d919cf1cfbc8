"""The penalty that keeps a displacement smooth, and out of the solids.

It is a quadratic form of the displacement's values (knot, axis), as if springs held the knots.
"""

from typing import Literal, NamedTuple

import numpy as np

from neural_enkf.ensembles.space.meshes import Mesh
from neural_enkf.methods.warp.displacements import Knots
from neural_enkf.methods.warp.images import pixel_centres


class WarpPenalty(NamedTuple):
    """The quadratic form, over the flattened values.

    Attributes:
        matrix: Its symmetric matrix.
        first_columns: For each row, the first column whose knot shares a box with that row's. A solver need
            not look further left.
    """

    matrix: np.ndarray
    first_columns: np.ndarray


def warp_penalty(
    mesh: Mesh, knots: Knots, fluid: np.ndarray, stiffness: float, wall_stiffness: float
) -> WarpPenalty:
    """Return the penalty on a displacement.

    Args:
        mesh: The members' points.
        knots: The displacement's knots.
        fluid: Whether each pixel of the finest image is in the fluid.
        stiffness: The weight of the displacement's squared gradient, summed over the volume.
        wall_stiffness: The weight of its squared component into a solid, summed over the solid's faces.
    """
    count, axes = knots.places.shape
    matrix = np.zeros((count, axes, count, axes))
    for axis in range(axes):
        _add_gradient_springs(matrix, knots, axis, stiffness)
        _add_wall_springs(matrix, mesh, knots, fluid, axis, wall_stiffness)

    first_knots = np.arange(count)
    np.minimum.at(first_knots, knots.cells, knots.cells.min(axis=1, keepdims=True))
    return WarpPenalty(matrix.reshape(count * axes, -1), np.repeat(first_knots * axes, axes))


def _add_gradient_springs(matrix: np.ndarray, knots: Knots, axis: int, stiffness: float) -> None:
    """Add a spring along each edge of each box that runs along an axis."""
    axes = knots.places.shape[1]
    # One bit of a corner's number tells at which end of this axis it is.
    bit = 1 << axis
    lower_corners = [corner for corner in range(2**axes) if not corner & bit]
    upper_corners = [corner + bit for corner in lower_corners]
    low = knots.cells[:, lower_corners].ravel()
    high = knots.cells[:, upper_corners].ravel()

    spring = stiffness * knots.spacing.prod() / knots.spacing[axis] ** 2 / len(lower_corners)
    for component in range(axes):
        block = matrix[:, component, :, component]
        np.add.at(block, (low, low), spring)
        np.add.at(block, (high, high), spring)
        np.add.at(block, (low, high), -spring)
        np.add.at(block, (high, low), -spring)


def _add_wall_springs(
    matrix: np.ndarray, mesh: Mesh, knots: Knots, fluid: np.ndarray, axis: int, stiffness: float
) -> None:
    """Hold the solids' faces across an axis where they are. They may still slide along themselves."""
    pixel = mesh.size / fluid.shape
    ends: Literal["wrap", "clip"] = "wrap" if mesh.periodic[axis] else "clip"
    next_is_fluid = fluid.take(np.arange(fluid.shape[axis]) + 1, axis, mode=ends)
    is_before_face = (fluid != next_is_fluid).ravel()
    centres = pixel_centres(mesh, np.array(fluid.shape))
    faces = centres[is_before_face] + 0.5 * pixel * np.eye(pixel.size)[axis]

    near, shares = knots.stencils(faces)
    springs = stiffness * pixel.prod() / pixel[axis] * shares[:, :, None] * shares[:, None]
    np.add.at(matrix[:, axis, :, axis], (near[:, :, None], near[:, None]), springs)
