"""Open ends, rings, walls and solids, as lists of cells that a solver's kernels follow blindly.

A wall is a layer of solid ghost cells, so one rule reflects from both.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple, get_args

import numpy as np

End = Literal["open", "walls", "periodic"]
ENDS = get_args(End)
GHOSTS = 2


class Edges(NamedTuple):
    """What a kernel needs to know of the ends and the solids, as indices into the flat, padded grid.

    A face is named by the cell above it. Its stencil is the two cells below it and the two above.

    Attributes:
        row_length: The number of cells along x, with the ghosts.
        ghosts: The cells beyond the grid's ends.
        originals: The cell that each ghost copies.
        solids: The solid cells, with the ghosts behind a wall.
        faces: The faces whose stencil reaches into a solid, axis after axis.
        first_face: The place in `faces` at which each axis starts, and then their number.
        stencils: The fluid cells that stand in for each stencil's four, with the shape (4, face).
        signs: In the same shape, -1 for a mirror image and 1 for any other cell.
    """

    row_length: int
    ghosts: np.ndarray
    originals: np.ndarray
    solids: np.ndarray
    faces: np.ndarray
    first_face: np.ndarray
    stencils: np.ndarray
    signs: np.ndarray


class Domain:
    """A grid with a layer of ghost cells around it.

    Args:
        solid: Marks the solid cells, with the shape ([y,] x).
        ends: The kinds of the lower and the upper end of each axis, x first. By default all are open.
    """

    def __init__(self, solid: np.ndarray, ends: Sequence[tuple[End, End]] = ()) -> None:
        self.solid = solid
        self.source = np.arange(solid.size).reshape(solid.shape)  # of each cell of the padded grid
        blocked = solid
        ends = ends or [("open", "open")] * solid.ndim
        for axis, (lower, upper) in enumerate(reversed(ends)):
            length = solid.shape[axis]
            index = np.arange(-GHOSTS, length + GHOSTS)
            copied = index % length if lower == "periodic" else index.clip(0, length - 1)
            is_wall = ((index < 0) & (lower == "walls")) | ((index >= length) & (upper == "walls"))
            self.source = self.source.take(copied, axis)
            blocked = blocked.take(copied, axis) | is_wall.reshape(-1, *[1] * (solid.ndim - 1 - axis))

        flat = np.arange(blocked.size).reshape(blocked.shape)
        self.inside = flat[(slice(GHOSTS, -GHOSTS),) * solid.ndim]
        ghosts = np.setdiff1d(flat, self.inside)
        row_length = blocked.shape[-1]
        mirrors = [_mirrors(blocked.ravel(), stride) for stride in [1, row_length][: solid.ndim]]
        faces, stencils, signs = zip(*mirrors, strict=True)
        self.edges = Edges(
            row_length=row_length,
            ghosts=ghosts,
            originals=self.inside.ravel()[self.source.ravel()[ghosts]],
            solids=flat[blocked],
            faces=np.concatenate(faces),
            first_face=np.cumsum([0, *map(len, faces)]),
            stencils=np.ascontiguousarray(np.hstack(stencils)),
            signs=np.ascontiguousarray(np.hstack(signs)),
        )

    def padded(self, state: np.ndarray) -> np.ndarray:
        """Return a state (variable, [y,] x) with its ghosts, in the shape (variable, cell)."""
        return np.ascontiguousarray(state.reshape(len(state), -1)[:, self.source.ravel()], float)

    def inner(self, cells: np.ndarray) -> np.ndarray:
        """Undo `padded`, and put NaN in the solids."""
        return np.where(self.solid, np.nan, cells.take(self.inside, axis=1))


class Watch:
    """Some cells, whose values a solver notes at the start and after each of its time steps.

    Attributes:
        cells: Their flat indices in the grid.
        times: The times of the notes, since the start.
        values: The notes, with the shape (time, variable, cell).
    """

    def __init__(self, cells: Sequence[int] | np.ndarray = ()) -> None:
        self.cells = np.asarray(cells, int)
        self.times: np.ndarray = np.empty(0)
        self.values: np.ndarray = np.empty(0)


def _mirrors(solid: np.ndarray, stride: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the `faces`, `stencils` and `signs` of `Edges` for the axis with this stride."""
    faces = np.arange(2 * stride, solid.size - stride)
    stencil = faces + stride * np.arange(-2, 2)[:, None]
    reaches_solid = solid[stencil].any(axis=0)
    is_inside_solid = solid[stencil[1:3]].all(axis=0)
    needed = reaches_solid & ~is_inside_solid
    faces = faces[needed]
    stencil = stencil[:, needed]
    blocked = solid[stencil]
    signs = np.ones(stencil.shape)
    # Each entry is a place in the stencil, the place that it mirrors, and the place whose solid calls for it.
    outer_places = [(0, 1, 0), (3, 2, 3)]
    whole_sides = [(1, 2, 1), (0, 3, 1), (2, 1, 2), (3, 0, 2)]
    for place, image, cause in outer_places + whole_sides:
        stencil[place] = np.where(blocked[cause], stencil[image], stencil[place])
        signs[place] = np.where(blocked[cause], -signs[image], signs[place])
    return faces, stencil, signs
