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
    """Indices into the flat, padded grid."""

    row_length: int
    ghosts: np.ndarray
    originals: np.ndarray  # the cell that each ghost copies
    solids: np.ndarray
    faces: np.ndarray  # those whose stencil reaches into a solid, each named by the cell above it
    first_face: np.ndarray  # per axis, and then their number
    stencils: np.ndarray  # (4, face): the fluid cells that stand in the stencil's four places
    signs: np.ndarray  # (4, face): -1 for a mirror image


class Domain:
    """`solid` is ([y,] x). `ends` has a pair per axis, x first, and is open by default."""

    def __init__(self, solid: np.ndarray, ends: Sequence[tuple[End, End]] = ()) -> None:
        self.solid = solid
        self.source = np.arange(solid.size).reshape(solid.shape)
        blocked = solid
        for axis, pair in enumerate(reversed(ends or [("open", "open")] * solid.ndim)):
            length = solid.shape[axis]
            index = np.arange(-GHOSTS, length + GHOSTS)
            taken = index % length if pair[0] == "periodic" else index.clip(0, length - 1)
            wall = ((index < 0) & (pair[0] == "walls")) | ((index >= length) & (pair[1] == "walls"))
            self.source = self.source.take(taken, axis)
            blocked = blocked.take(taken, axis) | wall.reshape(-1, *[1] * (solid.ndim - 1 - axis))
        flat = np.arange(blocked.size).reshape(blocked.shape)
        self.inside = flat[(slice(GHOSTS, -GHOSTS),) * solid.ndim]
        ghosts = np.setdiff1d(flat, self.inside)
        strides = [1, blocked.shape[-1]][: solid.ndim]
        faces, stencils, signs = zip(*(_mirrors(blocked.ravel(), stride) for stride in strides), strict=True)
        self.edges = Edges(
            blocked.shape[-1],
            ghosts,
            self.inside.ravel()[self.source.ravel()[ghosts]],
            flat[blocked],
            np.concatenate(faces),
            np.cumsum([0, *map(len, faces)]),
            np.ascontiguousarray(np.hstack(stencils)),
            np.ascontiguousarray(np.hstack(signs)),
        )

    def padded(self, state: np.ndarray) -> np.ndarray:
        """(variable, cell), with ghosts."""
        return np.ascontiguousarray(state.reshape(len(state), -1)[:, self.source.ravel()], float)

    def inner(self, cells: np.ndarray) -> np.ndarray:
        return np.where(self.solid, np.nan, cells.take(self.inside, axis=1))


class Watch:
    """Some cells, by their flat indices in the grid. A solver notes their values after each of its steps."""

    def __init__(self, cells: Sequence[int] | np.ndarray = ()) -> None:
        self.cells = np.asarray(cells, int)
        self.times: np.ndarray = np.empty(0)
        self.values: np.ndarray = np.empty(0)  # (time, variable, cell)


def _mirrors(solid: np.ndarray, stride: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    faces = np.arange(2 * stride, solid.size - stride)
    stencil = faces + stride * np.arange(-2, 2)[:, None]
    needed = solid[stencil].any(axis=0) & ~solid[stencil[1:3]].all(axis=0)
    faces, stencil = faces[needed], stencil[:, needed]
    blocked, signs = solid[stencil], np.ones(stencil.shape)
    # First the outer places, each from its inner neighbour. Then a solid side, from the whole other side.
    for place, image, where in ((0, 1, 0), (3, 2, 3), (1, 2, 1), (0, 3, 1), (2, 1, 2), (3, 0, 2)):
        stencil[place] = np.where(blocked[where], stencil[image], stencil[place])
        signs[place] = np.where(blocked[where], -signs[image], signs[place])
    return faces, stencil, signs
