"""Beside a front, an analysis has no new extreme, and is as sharp as the forecast was.

However well they are lined up, the members' jumps differ within a cell or two, and a blend of them rings
there. On either side of that zone the blend is sound. So a member keeps its own profile in the zone,
stretched between its new values on the two sides.
"""

import numpy as np

from neural_enkf.parallel import pieces, thread_map
from neural_enkf.streaming.arrays import column_map
from neural_enkf.warp.meshes import Mesh

KINK = 0.03  # of a variable's range: a second difference that marks a front
WIDEST = 12  # steps, from a point in a front to either side


def _outline(aligned: np.ndarray, threads: int) -> np.ndarray:
    """(2, variable, point): the lowest and the highest member, over each variable's range."""
    outline = np.empty((2, *aligned.shape[1:]), np.float32)

    def measure(own: slice) -> None:
        members = aligned[:, :, own]
        outline[:, :, own] = members.min(axis=0), members.max(axis=0)

    column_map(measure, aligned, threads)
    outline /= np.maximum(outline[1].max(axis=1) - outline[0].min(axis=1), 1e-30)[:, None]
    return outline


def _kinked(outline: np.ndarray, mesh: Mesh, threads: int) -> np.ndarray:
    _, variables, count = outline.shape
    marked = np.zeros(count, bool)

    def mark(own: slice) -> None:
        points = own.start + np.flatnonzero((outline[1, :, own] - outline[0, :, own] > KINK).any(axis=0))
        for axis in range(mesh.size.size):
            sides = np.array([mesh.beside(points, axis, sign) for sign in (-1, 1)])
            kinks = np.abs(outline[..., sides].sum(axis=2) - 2 * outline[..., points]) > KINK
            marked[points[kinks.any(axis=(0, 1))]] = True

    thread_map(mark, pieces(count, 8 * variables), threads)
    return marked


def _sides(marked: np.ndarray, mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """The marked points that have a way across their front, and the ends (2, point) of the shortest."""
    points = np.flatnonzero(marked)
    sides, shortest = np.zeros((2, points.size), int), np.full(points.size, np.inf)
    for axis in range(mesh.size.size):
        ends, length = np.array([points, points]), np.zeros(points.size)
        for end, sign in zip(ends, (-1, 1), strict=True):
            for _ in range(WIDEST):
                inside = np.flatnonzero(marked[end])
                end[inside] = mesh.beside(end[inside], axis, sign)
                length[inside] += 1
        shorter = (length < shortest) & ~marked[ends].any(axis=0)
        sides[:, shorter], shortest[shorter] = ends[:, shorter], length[shorter]
    return points[np.isfinite(shortest)], sides[:, np.isfinite(shortest)]


class Fronts:
    """Of the aligned forecast (member, variable, point)."""

    def __init__(self, aligned: np.ndarray, mesh: Mesh, threads: int) -> None:
        self.points, self.sides = _sides(_kinked(_outline(aligned, threads), mesh, threads), mesh)
        self.marks = np.zeros((1, aligned.shape[2]), aligned.dtype)
        self.marks[0, self.points] = 1

    def sides_of(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(2, place), for stencils that touch a front."""
        nearest = np.where(self.marks[0, points] > 0, weights, -np.inf).argmax(axis=1)
        return self.sides[:, np.searchsorted(self.points, points[np.arange(len(points)), nearest])]


def _shares(values: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Of the way from one side to the other."""
    with np.errstate(over="ignore"):
        return ((values - first) / np.where(second == first, np.inf, second - first)).clip(0, 1)


def unsmeared(values: np.ndarray, terms: np.ndarray, weights: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Interpolated values (variable, place), from their terms (variable, place, neighbour).

    Between two cells that lie on the two `sides` (2, variable, place) of a jump, a value takes one side.
    Otherwise each move would smear the jump, and the members would agree where they cannot know.
    """
    weights = weights.clip(0) / weights.clip(0).sum(axis=1, keepdims=True)
    shares = _shares(terms, *sides[..., None])
    share, mixed = (np.einsum("vpk,pk->vp", own, weights) for own in (shares, shares * (1 - shares)))
    smear = (1 - mixed / np.maximum(share * (1 - share), 1e-12)).clip(0, 1)
    winners = weights * ((shares > 0.5) == (share > 0.5)[..., None]) + 1e-30
    return values + smear**3 * (np.average(terms, axis=-1, weights=winners) - values)


def between(values: np.ndarray, sides: np.ndarray, at_sides: np.ndarray, blended: np.ndarray) -> np.ndarray:
    """The change of values (variable, place), from the changes of their two sides.

    What stands out beyond both sides may belong to the member alone, so the `blended` change can remove it.
    """
    stretched = at_sides[0] + _shares(values, *sides) * (at_sides[1] - at_sides[0])
    levelled = stretched + values.clip(sides.min(axis=0), sides.max(axis=0)) - values
    return blended.clip(np.minimum(stretched, levelled), np.maximum(stretched, levelled))
