"""The warp's loops over points, for one to three axes.

`periodic` is a tuple with an entry per axis, so numba compiles each dimension apart and unrolls the
loops over it. Axes are in the order of the arrays' dimensions. The kernels share this file because
numba's cache does not notice a change in another. Expressions of whole arrays take seconds to compile,
so the kernels have plain loops instead.
"""

import math
from typing import Any

import numpy as np
from numba import njit

from neural_enkf.support.compiling import REORDERING, kernels

Flags = tuple[bool, ...]
Triple = tuple[Any, Any, Any]
Cell = tuple[int, int, int, int, float, float, float]  # its first corner; per axis, a step and a share
kernel = kernels(fastmath=REORDERING)
inlined = njit(forceinline=True, error_model="numpy", fastmath=REORDERING)

LEAST_STRETCH = 0.1  # no length is squeezed below this share of itself
UNFOLDING_SWEEPS = 60
INVERSION_TOLERANCE = 3e-3  # cells, before a last step


@inlined
def _bracket(place: float, count: int, periodic: bool) -> tuple[int, int, float]:
    """The nodes below and above a place, and the upper one's share. Beyond an end, the end twice."""
    if periodic:
        below = math.floor(place)
        share = place - below
        below = below if 0 <= below < count else below % count
        return below, below + 1 if below + 1 < count else 0, share
    if not place > 0:
        return 0, 0, 0.0
    if place >= count - 1:
        return count - 1, count - 1, 0.0
    return int(place), int(place) + 1, place - int(place)


@inlined
def _corners(
    place: np.ndarray, shape: np.ndarray, periodic: Flags, index: np.ndarray, weight: np.ndarray
) -> None:
    """The flat index of each corner around a place; weight[0] interpolates, weight[1 + a] differentiates.

    Bit a of a corner's number says whether it is the upper one along axis a.
    """
    index[0], weight[0, 0] = 0, 1.0
    for axis in range(len(periodic)):
        below, above, share = _bracket(place[axis], shape[axis], periodic[axis])
        for low in range(1 << axis):
            high, start, whole = low + (1 << axis), index[low] * shape[axis], weight[0, low]
            index[low], index[high] = start + below, start + above
            weight[1 + axis, low], weight[1 + axis, high] = -whole, whole
            for row in range(1 + axis):
                part = weight[row, low]
                weight[row, low], weight[row, high] = part * (1 - share), part * share


@inlined
def _scratch(axes: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return np.empty(axes), np.empty(1 << axes, np.int64), np.empty((1 + axes, 1 << axes))


@inlined
def _cell_around(place: Triple, shape: Triple, periodic: Flags) -> Cell:
    """As `_corners`, in plain numbers for the loops over every point. Axes that are lacking count 0."""
    axes = len(periodic)
    first, above, share0 = _bracket(place[0], shape[0], periodic[0])
    step0, step1, step2, share1, share2 = above - first, 0, 0, 0.0, 0.0
    if axes > 1:
        below, above, share1 = _bracket(place[1], shape[1], periodic[axes // 2])
        first, step0, step1 = first * shape[1] + below, step0 * shape[1], above - below
    if axes > 2:
        below, above, share2 = _bracket(place[2], shape[2], periodic[-1])
        first, step0, step1, step2 = (
            first * shape[2] + below,
            step0 * shape[2],
            step1 * shape[2],
            above - below,
        )
    return first, step0, step1, step2, share0, share1, share2


@inlined
def _along_first(values: np.ndarray, index: int, step: int, share: float) -> tuple[float, float]:
    low = np.float64(values[np.uint64(index)])
    slope = values[np.uint64(index + step)] - low
    return low + share * slope, slope


@inlined
def _in_plane(values: np.ndarray, index: int, cell: Cell, axes: int) -> Triple:
    value, slope = _along_first(values, index, cell[1], cell[4])
    if axes == 1:
        return value, slope, 0.0
    beside, its_slope = _along_first(values, index + cell[2], cell[1], cell[4])
    return value + cell[5] * (beside - value), slope + cell[5] * (its_slope - slope), beside - value


@inlined
def _in_cell(values: np.ndarray, offset: int, cell: Cell, axes: int) -> tuple[float, float, float, float]:
    """The interpolated value of the flat array from `offset` on, and its slope along each axis."""
    value, slope0, slope1 = _in_plane(values, offset + cell[0], cell, axes)
    if axes < 3:
        return value, slope0, slope1, 0.0
    (beside, its0, its1), share = _in_plane(values, offset + cell[0] + cell[3], cell, axes), cell[6]
    return (
        value + share * (beside - value),
        slope0 + share * (its0 - slope0),
        slope1 + share * (its1 - slope1),
        beside - value,
    )


@inlined
def _triple(values: np.ndarray, axes: int) -> Triple:
    return values[0], values[axes // 2], values[axes - 1]


@kernel
def read_grid(field: np.ndarray, places: np.ndarray, shape: np.ndarray, periodic: Flags) -> np.ndarray:
    """A field (variable, cell) of a grid without solids, at places (point, axis): (variable, point)."""
    axes, flat = len(periodic), np.ascontiguousarray(field).reshape(-1)
    values, counts = np.empty((len(field), len(places)), field.dtype), _triple(shape, axes)
    for point in range(len(places)):
        cell = _cell_around(
            (places[point, 0], places[point, axes // 2], places[point, axes - 1]), counts, periodic
        )
        for variable in range(len(field)):
            values[variable, point] = _in_cell(flat, variable * field.shape[1], cell, axes)[0]
    return values


@inlined
def _by_axis(knots: np.ndarray) -> np.ndarray:
    """From (..., knot, axis) to a flat (..., axis, knot)."""
    given, flat, (count, axes) = knots.reshape(-1), np.empty(knots.size), knots.shape[-2:]
    for start in range(0, knots.size, count * axes):
        for knot in range(count):
            for a in range(axes):
                flat[start + a * count + knot] = given[start + knot * axes + a]
    return flat


@kernel
def displace(
    knots: np.ndarray, shape: np.ndarray, spacing: np.ndarray, periodic: Flags, places: np.ndarray
) -> np.ndarray:
    """The displacement (point, axis) at places (point, axis), from its values (knot, axis)."""
    axes, flat, shifts = len(periodic), _by_axis(knots), np.empty(places.shape)
    counts, (per0, per1, per2) = _triple(shape, axes), _triple(1 / spacing, axes)
    for point in range(len(places)):
        place = places[point, 0] * per0, places[point, axes // 2] * per1, places[point, axes - 1] * per2
        cell = _cell_around(place, counts, periodic)
        for a in range(axes):
            shifts[point, a] = _in_cell(flat, a * len(knots), cell, axes)[0]
    return shifts


@inlined
def _determinant(first: Triple, second: Triple, third: Triple) -> float:
    return (
        first[0] * (second[1] * third[2] - second[2] * third[1])
        + first[1] * (second[2] * third[0] - second[0] * third[2])
        + first[2] * (second[0] * third[1] - second[1] * third[0])
    )


@kernel
def invert(
    knots: np.ndarray, shape: np.ndarray, spacing: np.ndarray, periodic: Flags, places: np.ndarray
) -> np.ndarray:
    """For each displacement e of knots (row, knot, axis), the points q with q + e(q) = places.

    Newton's method, which steps back while the miss grows. It starts from the last answer, which is for
    the row before or the place before. Along a grid's line, that answer's trend is carried on.
    """
    axes, count, origins = len(periodic), knots.shape[1], np.empty((len(knots), len(places), len(periodic)))
    flat, nothing = _by_axis(knots), (0.0, 0.0, 0.0, 0.0)
    counts, (per0, per1, per2) = _triple(shape, axes), _triple(1 / spacing, axes)
    x = y = z = last_x = last_y = last_z = 0.0  # the shift, and the one before it
    for point in range(len(places)):
        place0, place1, place2 = places[point, 0], places[point, axes // 2], places[point, axes - 1]
        trend = 1.0 * (len(knots) == 1 and point > 1 and place2 - places[point - 2, axes - 1] == 2)
        x, y, z, last_x, last_y, last_z = (
            x + trend * (x - last_x),
            y + trend * (y - last_y),
            z + trend * (z - last_z),
            x,
            y,
            z,
        )
        for row in range(len(knots)):
            least, length, dx, dy, dz, start = np.inf, 1.0, 0.0, 0.0, 0.0, row * axes * count
            for _ in range(100):
                cell = _cell_around(
                    ((place0 - x) * per0, (place1 - y) * per1, (place2 - z) * per2), counts, periodic
                )
                ex = _in_cell(flat, start, cell, axes)
                ey = _in_cell(flat, start + count, cell, axes) if axes > 1 else nothing
                ez = _in_cell(flat, start + 2 * count, cell, axes) if axes > 2 else nothing
                miss = ex[0] - x, ey[0] - y, ez[0] - z
                size = miss[0] ** 2 + miss[1] ** 2 + miss[2] ** 2
                if size >= least and length > 0.01:
                    length *= 0.5
                    x, y, z = x - length * dx, y - length * dy, z - length * dz
                    continue
                least, length = size, 1.0
                by_x = 1 + ex[1] * per0, ey[1] * per0, ez[1] * per0
                by_y = ex[2] * per1, 1 + ey[2] * per1, ez[2] * per1
                by_z = ex[3] * per2, ey[3] * per2, 1 + ez[3] * per2
                per_volume = 1 / _determinant(by_x, by_y, by_z)
                dx = _determinant(miss, by_y, by_z) * per_volume
                dy = _determinant(by_x, miss, by_z) * per_volume
                dz = _determinant(by_x, by_y, miss) * per_volume
                x, y, z = x + dx, y + dy, z + dz
                if size < INVERSION_TOLERANCE**2:
                    break
            origins[row, point, 0] = place0 - x
            if axes > 1:
                origins[row, point, 1] = place1 - y
            if axes > 2:
                origins[row, point, 2] = place2 - z
    return origins


@inlined
def _lowest_strain(knots: np.ndarray, cells: np.ndarray, cell: int, per_cell: np.ndarray, axes: int) -> float:
    """The lowest eigenvalue of the gradient's symmetric part at a cell's corners; in 3D, a bound on it."""
    lowest = 0.0
    for corner in range(1 << axes):
        trace = square = 0.0
        for a in range(axes):
            low_a, high_a = cells[cell, corner & ~(1 << a)], cells[cell, corner | 1 << a]
            stretch = (knots[high_a, a] - knots[low_a, a]) * per_cell[a]
            trace, square = trace + stretch, square + stretch**2
            for b in range(a):
                low_b, high_b = cells[cell, corner & ~(1 << b)], cells[cell, corner | 1 << b]
                shear = (knots[high_a, b] - knots[low_a, b]) * per_cell[a]
                square += 0.5 * (shear + (knots[high_b, a] - knots[low_b, a]) * per_cell[b]) ** 2
        scatter = max(square - trace**2 / axes, 0.0) * (axes - 1) / axes
        lowest = min(lowest, trace / axes - math.sqrt(scatter))
    return lowest


@inlined
def _shrink(knots: np.ndarray, which: Any, factor: float, axes: int) -> None:
    for a in range(axes):
        mean = 0.0
        for knot in which:
            mean += knots[knot, a] / len(which)
        for knot in which:
            knots[knot, a] = mean + factor * (knots[knot, a] - mean)


@kernel
def unfold(knots: np.ndarray, cells: np.ndarray, spacing: np.ndarray, periodic: Flags) -> None:
    """Flatten, in place, each of the displacements (row, knot, axis) where it would fold.

    Inside a cell the Jacobian is a blend of those at the corners. If none of those squeezes any
    direction below LEAST_STRETCH, the map is monotone, and so one to one.
    """
    axes = len(periodic)
    per_cell, limit = 1 / spacing, LEAST_STRETCH - 1
    for row in range(len(knots)):
        own = knots[row]
        for sweep in range(UNFOLDING_SWEEPS + 1):
            worst = 0.0
            for cell in range(len(cells)):
                strain = _lowest_strain(own, cells, cell, per_cell, axes)
                worst = min(worst, strain)
                if strain < limit and sweep < UNFOLDING_SWEEPS:
                    # Further than needed, so that the neighbours' repairs do not undo it.
                    _shrink(own, cells[cell], (limit + 0.1) / strain, axes)
            if worst >= limit:
                break
        if worst < limit:
            _shrink(own, range(len(own)), (limit + 1e-9) / worst, axes)


@kernel
def _linearise(
    image: np.ndarray,
    template: np.ndarray,
    shape: np.ndarray,
    pixel: np.ndarray,
    periodic: Flags,
    centres: np.ndarray,
    importance: np.ndarray,
    pixel_knots: np.ndarray,
    pixel_shares: np.ndarray,
    knots: np.ndarray,
    matrix: np.ndarray,
    downhill: np.ndarray,
) -> float:
    """Add the misfit's Gauss-Newton matrix (the lower half) and its descent direction; return the misfit."""
    axes = len(periodic)
    place, index, weight = _scratch(axes)
    slope, pull, stiffness = np.empty(axes), np.empty(axes), np.empty((axes, axes))
    misfit = 0.0
    for point in range(len(centres)):
        if importance[point] == 0:
            continue
        for a in range(axes):
            total = centres[point, a]
            for corner in range(1 << axes):
                total += pixel_shares[point, corner] * knots[pixel_knots[point, corner], a]
            place[a] = total / pixel[a] - 0.5
            pull[a] = 0.0
            for b in range(axes):
                stiffness[a, b] = 0.0
        _corners(place, shape, periodic, index, weight)
        steepness = 0.0
        for variable in range(image.shape[1]):
            error = -template[point, variable]
            for corner in range(1 << axes):
                error += weight[0, corner] * image[index[corner], variable]
            for a in range(axes):
                total = 0.0
                for corner in range(1 << axes):
                    total += weight[1 + a, corner] * image[index[corner], variable]
                slope[a] = total / pixel[a]
                steepness += total * total
            misfit += importance[point] * error * error
            for a in range(axes):
                pull[a] -= importance[point] * error * slope[a]
                for b in range(axes):
                    stiffness[a, b] += importance[point] * slope[a] * slope[b]
        if steepness < 1e-10:
            continue
        for first in range(1 << axes):
            row, share = axes * pixel_knots[point, first], pixel_shares[point, first]
            for a in range(axes):
                downhill[row + a] += share * pull[a]
            for second in range(1 << axes):
                column, both = axes * pixel_knots[point, second], share * pixel_shares[point, second]
                if column <= row:
                    for a in range(axes):
                        for b in range(axes):
                            matrix[row + a, column + b] += both * stiffness[a, b]
    return misfit


@inlined
def _dot(first: np.ndarray, second: np.ndarray) -> float:
    total = 0.0
    for i in range(first.size):
        total += first[i] * second[i]
    return total


@kernel
def _solve_skyline(matrix: np.ndarray, starts: np.ndarray, vector: np.ndarray) -> None:
    """Cholesky's method in place, on a lower half whose row i is zero before starts[i]."""
    for i in range(len(vector)):
        for j in range(starts[i], i + 1):
            start = max(starts[i], starts[j])
            rest = matrix[i, j] - _dot(matrix[i, start:j], matrix[j, start:j])
            matrix[i, j] = rest / matrix[j, j] if j < i else math.sqrt(max(rest, 1e-30))
        vector[i] = (vector[i] - _dot(matrix[i, starts[i] : i], vector[starts[i] : i])) / matrix[i, i]
    for i in range(len(vector) - 1, -1, -1):
        vector[i] /= matrix[i, i]
        for j in range(starts[i], i):
            vector[j] -= matrix[i, j] * vector[i]


@kernel
def descend(
    image: np.ndarray,
    template: np.ndarray,
    shape: np.ndarray,
    pixel: np.ndarray,
    periodic: Flags,
    centres: np.ndarray,
    importance: np.ndarray,
    pixel_knots: np.ndarray,
    pixel_shares: np.ndarray,
    penalty: np.ndarray,
    starts: np.ndarray,
    cells: np.ndarray,
    spacing: np.ndarray,
    knots: np.ndarray,
    steps: int,
    damping: float,
) -> float:
    """Gauss-Newton steps, in place, on the misfit of image(q + e(q)) to the template plus e' penalty e.

    Returns that sum, as it was before the last step.
    """
    flat, matrix = knots.reshape(-1), np.empty(penalty.shape)
    last, step, least, pixel_sizes = (
        np.empty(knots.size),
        np.empty(knots.size),
        np.inf,
        _triple(pixel, len(periodic)),
    )
    for count in range(steps):
        for i in range(flat.size):
            step[i] = 0
            for j in range(starts[i], i):
                matrix[i, j] = penalty[i, j]
                step[i] -= penalty[i, j] * flat[j]
                step[j] -= penalty[i, j] * flat[i]
            matrix[i, i] = penalty[i, i] + damping
            step[i] -= penalty[i, i] * flat[i]
        cost = -_dot(step, flat)
        cost += _linearise(
            image, template, shape, pixel, periodic, centres, importance, pixel_knots, pixel_shares,
            knots, matrix, step,
        )  # fmt: skip
        if cost > least:
            for i in range(flat.size):
                flat[i] = last[i] if count == steps - 1 else last[i] + 0.4 * (flat[i] - last[i])
            continue
        settled = cost > 0.995 * least
        least, longest, moved = cost, 1e-30, 0.0
        _solve_skyline(matrix, starts, step)
        for i in range(flat.size):
            longest = max(longest, abs(step[i]))
        for i in range(flat.size):
            last[i] = flat[i]
            flat[i] += step[i] * min(1.0, 3 * max(pixel_sizes) / longest)
        unfold(knots.reshape(1, *knots.shape), cells, spacing, periodic)
        for i in range(flat.size):
            moved = max(moved, abs(flat[i] - last[i]))
        if settled or moved < 0.03 * min(pixel_sizes):
            break
    return least


@inlined
def _cell_at(place: np.ndarray, shape: np.ndarray, periodic: Flags) -> int:
    cell = 0
    for a in range(len(periodic)):
        below, above, share = _bracket(place[a], shape[a], periodic[a])
        cell = cell * shape[a] + (below if share < 0.5 else above)
    return cell


@kernel
def confine(
    starts: np.ndarray, targets: np.ndarray, clearance: np.ndarray, shape: np.ndarray, periodic: Flags
) -> None:
    """Pull targets (point, axis) back, in place, to where a walk from the starts gets without a solid.

    Places count cells. `clearance` is each cell's distance to a solid. The walk slides along a wall
    that it meets, and never resumes the direction that was blocked.
    """
    axes = len(periodic)
    place, stride = np.empty(axes), np.empty(axes)
    for point in range(len(targets)):
        reach = 0.0
        for a in range(axes):
            place[a], stride[a] = starts[point, a], targets[point, a] - starts[point, a]
            reach = max(reach, abs(stride[a]))
        if reach + 1 < clearance[_cell_at(place, shape, periodic)]:
            continue
        steps, blocked = math.ceil(reach), 0
        for _ in range(steps):
            for a in range(axes):
                if not blocked >> a & 1:
                    before = place[a]
                    place[a] += stride[a] / steps
                    if clearance[_cell_at(place, shape, periodic)] == 0:
                        place[a], blocked = before, blocked | 1 << a
        for a in range(axes):
            if blocked >> a & 1:
                targets[point, a] = place[a]


@kernel
def grid_stencils(
    places: np.ndarray, shape: np.ndarray, periodic: Flags, numbers: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The points and weights, both (place, corner), of multilinear interpolation.

    `numbers` has each cell's point, or -1 for a solid, and is empty if there is none. A corner counts
    only if fluid joins it to the nearest one, so that a diagonal wall does not leak.
    """
    axes = len(periodic)
    place, index, weight = _scratch(axes)
    points, weights = np.empty((len(places), 1 << axes), np.int64), np.empty((len(places), 1 << axes))
    for i in range(len(places)):
        for a in range(axes):
            place[a] = places[i, a]
        _corners(place, shape, periodic, index, weight)
        fluid = 0
        for corner in range(1 << axes):
            points[i, corner] = numbers[index[corner]] if numbers.size else index[corner]
            weights[i, corner] = weight[0, corner]
            fluid |= (points[i, corner] >= 0) << corner
        if fluid == (1 << (1 << axes)) - 1:
            continue
        nearest, best = -1, 0.0
        for corner in range(1 << axes):
            if fluid >> corner & 1 and weights[i, corner] > best:
                nearest, best = corner, weights[i, corner]
        joined = 1 << nearest if nearest >= 0 else 0
        for _ in range(2 * axes):
            for corner in range(1 << axes):
                for a in range(axes):
                    joined |= (joined >> (corner ^ 1 << a) & fluid >> corner & 1) << corner
        total = 0.0
        for corner in range(1 << axes):
            if not joined >> corner & 1:
                points[i, corner], weights[i, corner] = max(points[i, max(nearest, 0)], 0), 0.0
            total += weights[i, corner]
        for corner in range(1 << axes):
            weights[i, corner] /= max(total, 1e-300)
    return points, weights


@kernel
def gather(field: np.ndarray, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Weighted sums (variable, place) of a field (variable, point), within the range of their terms."""
    values = np.empty((len(field), len(points)), field.dtype)
    for variable in range(len(field)):
        for i in range(len(points)):
            first = low = high = field[variable, points[i, 0]]
            total = 0.0
            for k in range(1, points.shape[1]):
                term = field[variable, points[i, k]]
                total += weights[i, k] * (term - first)
                low, high = min(low, term), max(high, term)
            values[variable, i] = min(max(first + total, low), high)
    return values


@kernel
def wake() -> None:
    """The first call of any kernel starts numba, which takes most of a second."""
