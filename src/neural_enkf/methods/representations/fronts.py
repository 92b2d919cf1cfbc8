"""Beside a front, an analysis has no new extreme, and is as sharp as the forecast was.

However well they are lined up, the members' jumps differ within a cell or two, and a blend of them rings
there. On either side of that zone the blend is sound. So in the zone a member stays within its new values
on the two sides, and its own profile stretched between them. At a front that a solver has smeared, it may
also go as far as any member of the forecast.
"""

from itertools import pairwise

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from neural_enkf.ensembles.space.meshes import Mesh
from neural_enkf.ensembles.streaming.arrays import column_map
from neural_enkf.support.parallel import pieces, thread_map

SHARP = 0.55  # of a front's height: a step from one point to the next, which no solver has smeared
KINK = 0.03  # of a variable's range: a second difference that marks a front
WIDEST = 12  # steps, from a point in a front to either side


def _outline(aligned: np.ndarray, threads: int) -> np.ndarray:
    """(2, variable, point): the lowest and the highest member."""
    outline = np.empty((2, *aligned.shape[1:]), np.float32)

    def measure(own: slice) -> None:
        members = aligned[:, :, own]
        outline[:, :, own] = members.min(axis=0), members.max(axis=0)

    column_map(measure, aligned, threads)
    return outline


def _in_fronts(aligned: np.ndarray, outline: np.ndarray, mesh: Mesh, threads: int) -> np.ndarray:
    """From the kinks of the outline, inward for as long as any member has one."""
    _, variables, count = aligned.shape
    axes = range(mesh.size.size)
    least = KINK * (outline[1].max(axis=1) - outline[0].min(axis=1))[:, None]
    uncertain = np.any([high - low > step for low, high, step in zip(*outline, least, strict=True)], axis=0)

    def kinked(members: np.ndarray, points: np.ndarray) -> np.ndarray:
        def among(own: slice) -> np.ndarray:
            found = np.zeros(points[own].size, bool)
            for axis in axes:
                near, weights = mesh.second_difference(points[own], axis)
                kinks = np.einsum("mvpk,pk->mvp", members[:, :, near], weights.astype(members.dtype))
                found |= (np.abs(kinks) > least).any(axis=(0, 1))
            return points[own][found]

        return np.concatenate(thread_map(among, pieces(points.size, 4 * len(members) * variables), threads))

    marked, new = np.zeros(count, bool), kinked(outline, np.flatnonzero(uncertain))
    for _ in range(WIDEST):
        marked[new], uncertain[new] = True, False
        beside = np.concatenate([mesh.beside(new, axis, sign) for axis in axes for sign in (-1, 1)])
        if not (untried := np.unique(beside[uncertain[beside]])).size:
            break
        new, uncertain[untried] = kinked(aligned, untried), False
    return marked


def _crossings(points: np.ndarray, marked: np.ndarray, mesh: Mesh) -> np.ndarray:
    """(step, point): from each point, the shortest way out of its front on both sides, or none at all."""
    best, shortest = np.tile(points, (2 * WIDEST + 1, 1)), np.full(points.size, np.inf)
    for axis in range(mesh.size.size):
        way = np.tile(points, (len(best), 1))
        for half, sign in ((way[WIDEST::-1], -1), (way[WIDEST:], 1)):
            for here, further in pairwise(half):
                further[:], inside = here, marked[here]
                further[inside] = mesh.beside(here[inside], axis, sign)
        length = marked[way].sum(axis=0)
        shorter = (length < shortest) & ~marked[way[[0, -1]]].any(axis=0)
        best[:, shorter], shortest[shorter] = way[:, shorter], length[shorter]
    return best


def _neighbours(points: np.ndarray, marked: np.ndarray, mesh: Mesh) -> np.ndarray:
    """(direction, point), among the marked points. At a front's edge it is the point itself."""
    beside = (mesh.beside(points, axis, sign) for axis in range(mesh.size.size) for sign in (-1, 1))
    return np.array([np.searchsorted(points, np.where(marked[own], own, points)) for own in beside], np.int32)


def _mostly(holds: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """Per point, whether it holds for most of its connected front."""
    starts = np.tile(np.arange(holds.size, dtype=np.int32), len(neighbours))
    links = coo_array((np.ones(starts.size, bool), (starts, neighbours.ravel())), (holds.size, holds.size))
    _, fronts = connected_components(links, directed=False)
    return (np.bincount(fronts, holds) > np.bincount(fronts) / 2)[fronts]


def _lenders(is_lost: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """For each point that found no way out, a near one that did; else the point itself."""
    lenders = np.arange(is_lost.size)
    for beside in list(neighbours) * (WIDEST // 2):
        lenders = np.where(is_lost[lenders] & ~is_lost[lenders[beside]], lenders[beside], lenders)
    return lenders


class Fronts:
    """Of the aligned forecast (member, variable, point)."""

    def __init__(self, aligned: np.ndarray, mesh: Mesh, threads: int) -> None:
        outline = _outline(aligned, threads)
        marked, ranges = _in_fronts(aligned, outline, mesh, threads), np.ptp(outline, axis=(0, 2))[:, None]
        self.points = np.flatnonzero(marked)

        def cross(own: slice) -> tuple[np.ndarray, ...]:
            ways = _crossings(self.points[own], marked, mesh)
            along = outline[:, :, ways] / np.where(ranges, ranges, 1)[..., None]
            steepest, whole = np.abs(np.diff(along, axis=2)).max((0, 1, 2)), np.ptp(along, axis=2).max((0, 1))
            return ways[[0, -1]], steepest > SHARP * whole

        found = thread_map(cross, pieces(self.points.size, 4 * WIDEST * len(ranges)), threads)
        self.sides, is_sharp = (np.concatenate(own, axis=-1) for own in zip(*found, strict=True))
        neighbours = _neighbours(self.points, marked, mesh)
        if mesh.has_dead_ends:
            self.sides = self.sides[:, _lenders(marked[self.sides[0]], neighbours)]
        # Lining the members up smears a sharp front here and there.
        is_sharp |= _mostly(is_sharp, neighbours)
        self.known = np.where(is_sharp, np.nan, outline[:, :, self.points])
        self.marks = marked.astype(aligned.dtype)

    def nearest(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Among `self.points`, for stencils that touch a front."""
        nearest = np.where(self.marks[points] > 0, weights, -np.inf).argmax(axis=1)
        return np.searchsorted(self.points, points[np.arange(len(points)), nearest])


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


def limited(
    change: np.ndarray, values: np.ndarray, sides: np.ndarray, at_sides: np.ndarray, known: np.ndarray
) -> np.ndarray:
    """The change of values (variable, place), held so that it makes no new extreme.

    A value may reach its two `sides` as they change, what it would be if stretched between those, and the
    `known` values that are not NaN.
    """
    stretched = at_sides[0] + _shares(values, *sides) * (at_sides[1] - at_sides[0])
    ends = np.array([*(sides + at_sides - values), *(known - values), stretched])
    return change.clip(np.fmin.reduce(ends), np.fmax.reduce(ends))
