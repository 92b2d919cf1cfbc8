"""Beside a front, an analysis has no new extreme, and is as sharp as the forecast was.

However well they are lined up, the members' jumps differ within a cell or two, and a blend of them rings
there. On either side of that zone the blend is sound. So in the zone a member stays within its new values
on the two sides, and its own profile stretched between them. At a front that a solver has smeared, it may
also go as far as any member of the forecast.

The *outline* of the aligned forecast is its lowest and its highest member at each point, as an array
(2, variable, point). A *kink* is a large second difference.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from neural_enkf.ensembles.space.meshes import Mesh, Stencils
from neural_enkf.ensembles.streaming.arrays import column_map
from neural_enkf.support.parallel import pieces, thread_map

TEMPORARIES = 4  # about so many values are made for each one that is read, which sizes the pieces of work
LEAST_MIXTURE = 1e-12  # in a divisor that may be zero
LEAST_WEIGHT = 1e-30  # so that a weighted mean always exists


@dataclass(frozen=True)
class FrontDetection:
    """What counts as a front, and how it is kept sharp.

    Attributes:
        kink: The second difference that marks a front, as a share of the variable's range.
        sharp: A front is sharp, and no solver has smeared it, if it takes more than this share of its
            height in one step from a point to the next.
        widest: The most steps from a point in a front to either of its sides.
        unsmearing_power: A higher one leaves more of a partly smeared jump as it was interpolated.
    """

    kink: float = 0.03
    sharp: float = 0.55
    widest: int = 12
    unsmearing_power: float = 3


class Fronts:
    """The zones around the fronts of an aligned forecast.

    Args:
        aligned: The aligned values (member, variable, point).
        mesh: Their points.
        detection: What counts as a front.
        threads: How many threads may work.

    Attributes:
        points: The points in the zones, which are called *front points*, in rising order.
        marks: For every point of the mesh, 1 if it is a front point and 0 if not.
        sides: The points (2, front point) just outside the zone, on its two sides. A front point that has
            no way out stands for both itself.
        forecast_range: The outline (2, variable, front point), or NaN where the front is sharp.
    """

    def __init__(self, aligned: np.ndarray, mesh: Mesh, detection: FrontDetection, threads: int) -> None:
        self.detection = detection
        outline = _outline(aligned, threads)
        is_marked = _in_fronts(aligned, outline, mesh, detection, threads)
        self.points = np.flatnonzero(is_marked)
        self.marks = is_marked.astype(aligned.dtype)

        ranges = np.ptp(outline, axis=(0, 2))
        units = np.where(ranges, ranges, 1)[:, None, None]

        def cross(piece: slice) -> tuple[np.ndarray, np.ndarray]:
            ways = _crossings(self.points[piece], is_marked, mesh, detection.widest)
            profiles = outline[:, :, ways] / units  # (2, variable, step, front point)
            steepest_step = np.abs(np.diff(profiles, axis=2)).max(axis=(0, 1, 2))
            height = np.ptp(profiles, axis=2).max(axis=(0, 1))
            return ways[[0, -1]], steepest_step > detection.sharp * height

        work = pieces(self.points.size, TEMPORARIES * detection.widest * ranges.size)
        crossed = thread_map(cross, work, threads)
        self.sides = np.concatenate([sides for sides, _ in crossed], axis=-1)
        is_sharp = np.concatenate([is_sharp for _, is_sharp in crossed])

        neighbours = _neighbours(self.points, is_marked, mesh)
        if mesh.has_dead_ends:
            is_lost = is_marked[self.sides[0]]
            self.sides = self.sides[:, _nearby_with_sides(is_lost, neighbours, detection.widest)]
        # Lining the members up smears a sharp front here and there.
        is_sharp |= _holds_for_most_of_front(is_sharp, neighbours)
        self.forecast_range = np.where(is_sharp, np.nan, outline[:, :, self.points])

    def nearest(self, stencils: Stencils) -> np.ndarray:
        """Return the front point with the most weight in each stencil, as an index into `points`.

        Every stencil must touch a front.
        """
        weights = np.where(self.marks[stencils.points] > 0, stencils.weights, -np.inf)
        heaviest = stencils.points[np.arange(len(weights)), weights.argmax(axis=1)]
        return np.searchsorted(self.points, heaviest)


def _outline(aligned: np.ndarray, threads: int) -> np.ndarray:
    outline = np.empty((2, *aligned.shape[1:]), np.float32)

    def measure(piece: slice) -> None:
        members = aligned[:, :, piece]
        outline[0, :, piece] = members.min(axis=0)
        outline[1, :, piece] = members.max(axis=0)

    column_map(measure, aligned, threads)
    return outline


def _in_fronts(
    aligned: np.ndarray, outline: np.ndarray, mesh: Mesh, detection: FrontDetection, threads: int
) -> np.ndarray:
    """Return whether each point is a front point.

    A zone starts at the kinks of the outline, and grows for as long as any member has one. It holds only
    points at which the members differ by as much as a kink.
    """
    lowest, highest = outline
    least_kink = detection.kink * (highest.max(axis=1) - lowest.min(axis=1))[:, None]  # (variable, 1)
    is_candidate = np.zeros(aligned.shape[2], bool)
    for low, high, least in zip(lowest, highest, least_kink, strict=True):
        is_candidate |= high - low > least

    is_marked = np.zeros(aligned.shape[2], bool)
    found = _with_kinks(outline, np.flatnonzero(is_candidate), least_kink, mesh, threads)
    for _ in range(detection.widest):
        is_marked[found] = True
        is_candidate[found] = False
        beside = np.concatenate([mesh.beside(found, axis, sign) for axis, sign in _directions(mesh)])
        untried = np.unique(beside[is_candidate[beside]])
        if not untried.size:
            break
        found = _with_kinks(aligned, untried, least_kink, mesh, threads)
        is_candidate[untried] = False
    return is_marked


def _directions(mesh: Mesh) -> list[tuple[int, int]]:
    """Return the axis and the sign of each direction in which a point has a neighbour."""
    return [(axis, sign) for axis in range(mesh.size.size) for sign in (-1, 1)]


def _with_kinks(
    members: np.ndarray, points: np.ndarray, least_kink: np.ndarray, mesh: Mesh, threads: int
) -> np.ndarray:
    """Return those of the points at which any of the members (member, variable, point) has a kink."""

    def search(piece: slice) -> np.ndarray:
        tried = points[piece]
        has_kink = np.zeros(tried.size, bool)
        for axis in range(mesh.size.size):
            near, weights = mesh.second_difference(tried, axis)
            kinks = np.einsum("mvpk,pk->mvp", members[:, :, near], weights.astype(members.dtype))
            has_kink |= (np.abs(kinks) > least_kink).any(axis=(0, 1))
        return tried[has_kink]

    work = pieces(points.size, TEMPORARIES * len(members) * members.shape[1])
    return np.concatenate(thread_map(search, work, threads))


def _crossings(points: np.ndarray, is_marked: np.ndarray, mesh: Mesh, widest: int) -> np.ndarray:
    """Return the shortest way along an axis across the zone of each front point, as points (step, point).

    The front point is the middle step, and a way stands still once it is outside. If no way leaves the
    zone on both sides, all steps are the front point itself.
    """
    steps = 2 * widest + 1
    best = np.tile(points, (steps, 1))
    shortest = np.full(points.size, np.inf)
    for axis in range(mesh.size.size):
        way = np.tile(points, (steps, 1))
        _walk_out(way[widest::-1], is_marked, mesh, axis, sign=-1)
        _walk_out(way[widest:], is_marked, mesh, axis, sign=1)
        length = is_marked[way].sum(axis=0)
        gets_out = ~is_marked[way[[0, -1]]].any(axis=0)
        is_better = gets_out & (length < shortest)
        best[:, is_better] = way[:, is_better]
        shortest[is_better] = length[is_better]
    return best


def _walk_out(way: np.ndarray, is_marked: np.ndarray, mesh: Mesh, axis: int, sign: int) -> None:
    """Fill a way (step, point) in place from its first step, going on for as long as it is in a zone."""
    for here, further in pairwise(way):
        is_inside = is_marked[here]
        further[:] = here
        further[is_inside] = mesh.beside(here[is_inside], axis, sign)


def _neighbours(points: np.ndarray, is_marked: np.ndarray, mesh: Mesh) -> np.ndarray:
    """Return the front points' neighbours (direction, front point), as indices into `points`.

    At a zone's edge, the neighbour is the front point itself.
    """
    neighbours = []
    for axis, sign in _directions(mesh):
        beside = mesh.beside(points, axis, sign)
        neighbours.append(np.searchsorted(points, np.where(is_marked[beside], beside, points)))
    return np.array(neighbours, np.int32)


def _holds_for_most_of_front(holds: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """Return for each front point whether something `holds` for over half of its connected zone."""
    starts = np.tile(np.arange(holds.size, dtype=np.int32), len(neighbours))
    links = coo_array((np.ones(starts.size, bool), (starts, neighbours.ravel())), (holds.size, holds.size))
    _, zone_of = connected_components(links, directed=False)
    holds_for_zone = np.bincount(zone_of, holds) > np.bincount(zone_of) / 2
    return holds_for_zone[zone_of]


def _nearby_with_sides(is_lost: np.ndarray, neighbours: np.ndarray, widest: int) -> np.ndarray:
    """Return for each front point that found no way out a near one that did, and else the point itself."""
    chosen = np.arange(is_lost.size)
    for _ in range(widest // 2):
        for beside in neighbours:
            offered = chosen[beside]
            chosen = np.where(is_lost[chosen] & ~is_lost[offered], offered, chosen)
    return chosen


def _share_of_jump(values: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return how far values have gone, from 0 to 1, on the way from the `first` side to the `second`."""
    with np.errstate(over="ignore"):
        height = np.where(second == first, np.inf, second - first)
        return ((values - first) / height).clip(0, 1)


def unsmeared(
    values: np.ndarray, terms: np.ndarray, weights: np.ndarray, sides: np.ndarray, power: float
) -> np.ndarray:
    """Return interpolated values that take one side of a jump, if their neighbours lie on both.

    Otherwise each move would smear the jump, and the members would agree where they cannot know.

    Args:
        values: The interpolated values (variable, place).
        terms: The values (variable, place, neighbour) that they were interpolated from.
        weights: The weights (place, neighbour) of those.
        sides: The values (2, variable, place) on the two sides of the front.
        power: The `unsmearing_power`.
    """
    weights = weights.clip(0)
    weights = weights / weights.sum(axis=1, keepdims=True)
    shares = _share_of_jump(terms, sides[0, ..., None], sides[1, ..., None])
    share = np.einsum("vpk,pk->vp", shares, weights)

    # s (1 - s) tells how mixed a value is. The smear is the part of it that only the interpolation made.
    mixed_before = np.einsum("vpk,pk->vp", shares * (1 - shares), weights)
    mixed_after = np.maximum(share * (1 - share), LEAST_MIXTURE)
    smear = (1 - mixed_before / mixed_after).clip(0, 1)

    is_on_nearer_side = (shares > 0.5) == (share > 0.5)[..., None]
    nearer_side = np.average(terms, axis=-1, weights=weights * is_on_nearer_side + LEAST_WEIGHT)
    return values + smear**power * (nearer_side - values)


def limited(
    change: np.ndarray,
    values: np.ndarray,
    sides: np.ndarray,
    change_on_sides: np.ndarray,
    forecast_range: np.ndarray,
) -> np.ndarray:
    """Return a change that is held so that it makes no new extreme.

    A value may reach its two sides as they change, what it would be if it were stretched between those,
    and the ends of the forecast's range.

    Args:
        change: The change (variable, place) that the update asks for.
        values: The values (variable, place) before it.
        sides: The values (2, variable, place) on the two sides of the front, before it.
        change_on_sides: Their change, in the same shape.
        forecast_range: The lowest and the highest member (2, variable, place), or NaN if they do not count.
    """
    first, second = change_on_sides
    stretched = first + _share_of_jump(values, sides[0], sides[1]) * (second - first)
    to_sides = sides + change_on_sides - values
    to_range = forecast_range - values
    allowed = np.array([*to_sides, *to_range, stretched])
    return change.clip(np.fmin.reduce(allowed), np.fmax.reduce(allowed))
