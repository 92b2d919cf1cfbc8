"""The warp's compiled loops over points, for one to three axes.

The kernels share these terms and arguments.

- A *place* is a position. On a grid it is a fractional index: node i of an axis stands at i.
- A *displacement* e(q) is a vector at every place q. It is given by its values at evenly spaced *knots*,
  and is multilinear between them.
- `shape` is an array of a grid's number of nodes, or of knots, along each axis. Axes are in the order of
  the arrays' dimensions, so the last is the fastest.
- `spacing` is an array of the distance between two knots along each axis.
- `periodic` says of each axis whether it is a ring. It is a tuple, so numba compiles each number of axes
  apart and unrolls the loops over it.
- A cell's *corners* are numbered so that bit a says whether a corner is the upper one along axis a.

The kernels share this file because numba's cache does not notice a change in another. Expressions of whole
arrays take seconds to compile, so the kernels have plain loops instead. The compiler may reorder their
arithmetic, so even a statement that is only moved can change the last bits of a result, or the speed.

The hottest loops keep three plain numbers in the place of an array per axis. They read entries 0,
`axes // 2` and `axes - 1`, which exist for any number of axes, and ignore those that repeat.
"""

import math
from typing import Any

import numpy as np
from numba import njit

from neural_enkf.support.compiling import REORDERING, kernels

Flags = tuple[bool, ...]
Triple = tuple[Any, Any, Any]
# The cell around a place: the flat index of its first corner, then per axis the step in that index to the
# upper corner, then per axis the upper corner's share in the interpolation.
Cell = tuple[int, int, int, int, float, float, float]
kernel = kernels(fastmath=REORDERING)
inlined = njit(forceinline=True, error_model="numpy", fastmath=REORDERING)

# The settings of `invert`.
INVERSION_TOLERANCE = 3e-3  # cells; after a smaller miss, one last step is taken
INVERSION_STEPS = 100  # at most, for each point
SHORTEST_STEP = 0.01  # of a Newton step; it is not halved any further

# The settings of `unfold`.
LEAST_STRETCH = 0.1  # no length is squeezed below this share of itself
UNFOLDING_SWEEPS = 60  # of repairs to single cells, before the whole displacement is shrunk
UNFOLDING_MARGIN = 0.1  # a cell gets this much more stretch, so that its neighbours' repairs do not undo it
ROUNDING_MARGIN = 1e-9  # the whole displacement gets this much more, so that rounding does not undo it

# The settings of `descend`.
FLAT = 1e-10  # a pixel whose squared differences from the next are smaller does not pull on the knots
LONGEST_STEP = 3  # pixels, that a knot may move along an axis in one step
BACKTRACKING = 0.4  # the share that is kept of a step that raised the cost
SETTLED_COST = 0.995  # the descent ends when a step leaves more than this share of the cost
SETTLED_STEP = 0.03  # pixels; it also ends when no knot moves this far


# Interpolation on a grid


@inlined
def _bracket(place: float, count: int, periodic: bool) -> tuple[int, int, float]:
    """Return the nodes below and above a place on an axis of `count` nodes, and the upper one's share.

    Beyond an end, both nodes are that end.
    """
    if periodic:
        below = math.floor(place)
        share = place - below
        below = below if 0 <= below < count else below % count  # a remainder is slow, and seldom needed
        above = below + 1 if below + 1 < count else 0
        return below, above, share
    if not place > 0:  # NaN too
        return 0, 0, 0.0
    if place >= count - 1:
        return count - 1, count - 1, 0.0
    return int(place), int(place) + 1, place - int(place)


@inlined
def _corners(
    place: np.ndarray, shape: np.ndarray, periodic: Flags, index: np.ndarray, weight: np.ndarray
) -> None:
    """Fill in the flat `index` (corner,) and the `weight` (1 + axis, corner) of the corners around a place.

    weight[0] interpolates, and weight[1 + a] differentiates along axis a.
    """
    index[0] = 0
    weight[0, 0] = 1.0
    for axis in range(len(periodic)):
        below, above, share = _bracket(place[axis], shape[axis], periodic[axis])
        # Each corner that the earlier axes gave splits into a low and a high one.
        for low in range(1 << axis):
            high = low + (1 << axis)
            start = index[low] * shape[axis]
            whole = weight[0, low]
            index[low] = start + below
            index[high] = start + above
            weight[1 + axis, low] = -whole
            weight[1 + axis, high] = whole
            for row in range(1 + axis):
                part = weight[row, low]
                weight[row, low] = part * (1 - share)
                weight[row, high] = part * share


@inlined
def _corner_buffers(axes: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return empty arrays for the `place`, `index` and `weight` of `_corners`."""
    return np.empty(axes), np.empty(1 << axes, np.int64), np.empty((1 + axes, 1 << axes))


@inlined
def _triple(values: np.ndarray, axes: int) -> Triple:
    """Return an array with an entry per axis as three plain numbers."""
    return values[0], values[axes // 2], values[axes - 1]


@inlined
def _cell_around(place: Triple, shape: Triple, periodic: Flags) -> Cell:
    """Return the cell around a place. An axis that the grid lacks has a step and a share of zero.

    This does the work of `_corners` in plain numbers, for the loops over every point.
    """
    axes = len(periodic)
    first, above, share0 = _bracket(place[0], shape[0], periodic[0])
    step0 = above - first
    step1 = step2 = 0
    share1 = share2 = 0.0
    if axes > 1:
        below, above, share1 = _bracket(place[1], shape[1], periodic[axes // 2])
        first = first * shape[1] + below
        step0 = step0 * shape[1]
        step1 = above - below
    if axes > 2:
        below, above, share2 = _bracket(place[2], shape[2], periodic[-1])
        first = first * shape[2] + below
        step0 = step0 * shape[2]
        step1 = step1 * shape[2]
        step2 = above - below
    return first, step0, step1, step2, share0, share1, share2


@inlined
def _on_edge(values: np.ndarray, index: int, step: int, share: float) -> tuple[float, float]:
    """Return the value at a share of the way from values[index] to values[index + step], and the slope."""
    low = np.float64(values[np.uint64(index)])  # an unsigned index spares the test for a negative one
    slope = values[np.uint64(index + step)] - low
    return low + share * slope, slope


@inlined
def _on_face(values: np.ndarray, index: int, cell: Cell, axes: int) -> Triple:
    """Return the value and the slopes along the first two axes, on a cell's face with this first corner."""
    _, step0, step1, _, share0, share1, _ = cell
    value, slope = _on_edge(values, index, step0, share0)
    if axes == 1:
        return value, slope, 0.0
    upper_value, upper_slope = _on_edge(values, index + step1, step0, share0)
    return (
        value + share1 * (upper_value - value),
        slope + share1 * (upper_slope - slope),
        upper_value - value,
    )


@inlined
def _in_cell(values: np.ndarray, offset: int, cell: Cell, axes: int) -> tuple[float, float, float, float]:
    """Return the value in a cell, and its slope along each of three axes per node.

    The grid's values are those of the flat array from `offset` on.
    """
    first, _, _, step2, _, _, share2 = cell
    value, slope0, slope1 = _on_face(values, offset + first, cell, axes)
    if axes < 3:
        return value, slope0, slope1, 0.0
    upper_value, upper_slope0, upper_slope1 = _on_face(values, offset + first + step2, cell, axes)
    return (
        value + share2 * (upper_value - value),
        slope0 + share2 * (upper_slope0 - slope0),
        slope1 + share2 * (upper_slope1 - slope1),
        upper_value - value,
    )


@kernel
def read_grid(field: np.ndarray, places: np.ndarray, shape: np.ndarray, periodic: Flags) -> np.ndarray:
    """Interpolate a field multilinearly, on a grid without solids.

    Args:
        field: The values (variable, node).
        places: Where to read them, as fractional indices (point, axis).
        shape: The grid's nodes per axis.
        periodic: Per axis, whether it is a ring.

    Returns:
        The values (variable, point), in the field's type.
    """
    axes = len(periodic)
    flat = np.ascontiguousarray(field).reshape(-1)
    values = np.empty((len(field), len(places)), field.dtype)
    counts = _triple(shape, axes)
    for point in range(len(places)):
        place = places[point, 0], places[point, axes // 2], places[point, axes - 1]
        cell = _cell_around(place, counts, periodic)
        for variable in range(len(field)):
            values[variable, point] = _in_cell(flat, variable * field.shape[1], cell, axes)[0]
    return values


# Displacements


@inlined
def _by_axis(knots: np.ndarray) -> np.ndarray:
    """Return values (..., knot, axis) as a flat array in the order (..., axis, knot)."""
    given = knots.reshape(-1)
    flat = np.empty(knots.size)
    count, axes = knots.shape[-2:]
    for start in range(0, knots.size, count * axes):
        for knot in range(count):
            for a in range(axes):
                flat[start + a * count + knot] = given[start + knot * axes + a]
    return flat


@kernel
def displace(
    knots: np.ndarray, shape: np.ndarray, spacing: np.ndarray, periodic: Flags, places: np.ndarray
) -> np.ndarray:
    """Return a displacement (point, axis) at some places.

    Args:
        knots: The displacement at its knots, as (knot, axis).
        shape: The knots per axis.
        spacing: The distance between two knots along each axis.
        periodic: Per axis, whether it is a ring.
        places: The places (point, axis), in the units of `spacing`.
    """
    axes = len(periodic)
    flat = _by_axis(knots)
    shifts = np.empty(places.shape)
    counts = _triple(shape, axes)
    scale0, scale1, scale2 = _triple(1 / spacing, axes)  # knots per length
    for point in range(len(places)):
        place = (
            places[point, 0] * scale0,
            places[point, axes // 2] * scale1,
            places[point, axes - 1] * scale2,
        )
        cell = _cell_around(place, counts, periodic)
        for a in range(axes):
            shifts[point, a] = _in_cell(flat, a * len(knots), cell, axes)[0]
    return shifts


@inlined
def _determinant(first: Triple, second: Triple, third: Triple) -> float:
    """Return the determinant of the matrix with these three columns."""
    return (
        first[0] * (second[1] * third[2] - second[2] * third[1])
        + first[1] * (second[2] * third[0] - second[0] * third[2])
        + first[2] * (second[0] * third[1] - second[1] * third[0])
    )


@kernel
def invert(
    knots: np.ndarray, shape: np.ndarray, spacing: np.ndarray, periodic: Flags, places: np.ndarray
) -> np.ndarray:
    """Return the origins q (row, point, axis) that each displacement e carries to places p: q + e(q) = p.

    Newton's method finds the shift s = p - q. Its step ds solves

        (I + grad e(p - s)) ds = e(p - s) - s,

    whose right side is the *miss*. It steps back while the miss grows. It starts from the last answer, which
    is for the row before or the place before. Along a grid's line, that answer's trend is carried on.

    Args:
        knots: The displacements at their knots, as (row, knot, axis). None of them may fold.
        shape: The knots per axis.
        spacing: The distance between two knots along each axis.
        periodic: Per axis, whether it is a ring.
        places: The places p (point, axis), in the units of `spacing`.
    """
    axes = len(periodic)
    count = knots.shape[1]
    origins = np.empty((len(knots), len(places), len(periodic)))
    flat = _by_axis(knots)
    zeros = (0.0, 0.0, 0.0, 0.0)  # the displacement and its slopes along an axis that the grid lacks
    counts = _triple(shape, axes)
    scale0, scale1, scale2 = _triple(1 / spacing, axes)  # knots per length
    x = y = z = 0.0  # the shift s, along the axes 0, 1 and 2
    last_x = last_y = last_z = 0.0  # the shift of the place before
    for point in range(len(places)):
        place0, place1, place2 = places[point, 0], places[point, axes // 2], places[point, axes - 1]
        is_along_line = len(knots) == 1 and point > 1 and place2 - places[point - 2, axes - 1] == 2
        trend = 1.0 * is_along_line  # the share of the last change that is carried on: all or none
        guess_x = x + trend * (x - last_x)
        guess_y = y + trend * (y - last_y)
        guess_z = z + trend * (z - last_z)
        last_x, last_y, last_z = x, y, z
        x, y, z = guess_x, guess_y, guess_z
        for row in range(len(knots)):
            least = np.inf  # the squared miss before the last step
            length = 1.0  # the share of that step that still stands
            dx = dy = dz = 0.0
            start = row * axes * count
            for _ in range(INVERSION_STEPS):
                origin = (place0 - x) * scale0, (place1 - y) * scale1, (place2 - z) * scale2
                cell = _cell_around(origin, counts, periodic)
                # Each component of e, followed by its three slopes.
                ex = _in_cell(flat, start, cell, axes)
                ey = _in_cell(flat, start + count, cell, axes) if axes > 1 else zeros
                ez = _in_cell(flat, start + 2 * count, cell, axes) if axes > 2 else zeros
                miss = ex[0] - x, ey[0] - y, ez[0] - z
                squared_miss = miss[0] ** 2 + miss[1] ** 2 + miss[2] ** 2
                if squared_miss >= least and length > SHORTEST_STEP:
                    length *= 0.5
                    x, y, z = x - length * dx, y - length * dy, z - length * dz
                    continue
                least = squared_miss
                length = 1.0

                # The columns of I + grad e, and the step by Cramer's rule.
                column_x = 1 + ex[1] * scale0, ey[1] * scale0, ez[1] * scale0
                column_y = ex[2] * scale1, 1 + ey[2] * scale1, ez[2] * scale1
                column_z = ex[3] * scale2, ey[3] * scale2, 1 + ez[3] * scale2
                inverse_determinant = 1 / _determinant(column_x, column_y, column_z)
                dx = _determinant(miss, column_y, column_z) * inverse_determinant
                dy = _determinant(column_x, miss, column_z) * inverse_determinant
                dz = _determinant(column_x, column_y, miss) * inverse_determinant
                x, y, z = x + dx, y + dy, z + dz
                if squared_miss < INVERSION_TOLERANCE**2:
                    break
            origins[row, point, 0] = place0 - x
            if axes > 1:
                origins[row, point, 1] = place1 - y
            if axes > 2:
                origins[row, point, 2] = place2 - z
    return origins


@inlined
def _lowest_strain(knots: np.ndarray, cells: np.ndarray, cell: int, scale: np.ndarray, axes: int) -> float:
    """Return the lowest strain at a cell's corners, or zero if that is lower. `scale` is 1 / spacing.

    The strains are the eigenvalues of S, the symmetric part of the displacement's gradient. With n axes,
    none is below

        tr(S) / n - sqrt((tr(S^2) - tr(S)^2 / n) (n - 1) / n).

    This is the lowest one itself for one or two axes, and a bound on it for three.
    """
    lowest = 0.0
    for corner in range(1 << axes):
        trace = square = 0.0  # tr(S) and tr(S^2)
        for a in range(axes):
            # The knots at the ends of the edge that runs through this corner along axis a.
            low_a = cells[cell, corner & ~(1 << a)]
            high_a = cells[cell, corner | (1 << a)]
            stretch = (knots[high_a, a] - knots[low_a, a]) * scale[a]
            trace = trace + stretch
            square = square + stretch**2
            for b in range(a):
                low_b = cells[cell, corner & ~(1 << b)]
                high_b = cells[cell, corner | (1 << b)]
                shear_along_a = (knots[high_a, b] - knots[low_a, b]) * scale[a]
                shear_along_b = (knots[high_b, a] - knots[low_b, a]) * scale[b]
                square += 0.5 * (shear_along_a + shear_along_b) ** 2
        scatter = max(square - trace**2 / axes, 0.0) * (axes - 1) / axes
        lowest = min(lowest, trace / axes - math.sqrt(scatter))
    return lowest


@inlined
def _shrink(knots: np.ndarray, which: Any, factor: float, axes: int) -> None:
    """Multiply, in place, the deviations of the knots `which` from their mean by a factor."""
    for a in range(axes):
        mean = 0.0
        for knot in which:
            mean += knots[knot, a] / len(which)
        for knot in which:
            knots[knot, a] = mean + factor * (knots[knot, a] - mean)


@kernel
def unfold(knots: np.ndarray, cells: np.ndarray, spacing: np.ndarray, periodic: Flags) -> None:
    """Flatten displacements, in place, where they would fold.

    Inside a cell the Jacobian is a blend of those at the corners. If none of those squeezes any
    direction below LEAST_STRETCH, the map is monotone, and so one to one.

    Args:
        knots: The displacements at their knots, as (row, knot, axis).
        cells: The knots at the corners of each cell between them, as (cell, corner).
        spacing: The distance between two knots along each axis.
        periodic: Per axis, whether it is a ring.
    """
    axes = len(periodic)
    scale = 1 / spacing
    limit = LEAST_STRETCH - 1  # the lowest strain that is allowed
    for row in range(len(knots)):
        displacement = knots[row]
        for sweep in range(UNFOLDING_SWEEPS + 1):  # the last sweep only measures
            worst = 0.0
            for cell in range(len(cells)):
                strain = _lowest_strain(displacement, cells, cell, scale, axes)
                worst = min(worst, strain)
                if strain < limit and sweep < UNFOLDING_SWEEPS:
                    _shrink(displacement, cells[cell], (limit + UNFOLDING_MARGIN) / strain, axes)
            if worst >= limit:
                break
        if worst < limit:
            _shrink(displacement, range(len(displacement)), (limit + ROUNDING_MARGIN) / worst, axes)


# Registration of an image to a template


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
    """Return the misfit r' W r, and add its Gauss-Newton system to `matrix` and `downhill`.

    r holds the errors image(q + e(q)) - template(q), W the pixels' importance, and J the derivatives of r
    by the knots' values. The lower half of `matrix` gains J' W J, and `downhill` gains -J' W r. The other
    arguments are those of `descend`.
    """
    axes = len(periodic)
    place, index, weight = _corner_buffers(axes)
    slope = np.empty(axes)  # the image's gradient at the displaced pixel
    pull = np.empty(axes)  # one pixel's -J' W r, by its own displacement
    stiffness = np.empty((axes, axes))  # one pixel's J' W J, likewise
    misfit = 0.0
    for point in range(len(centres)):
        if importance[point] == 0:
            continue

        # Find q + e(q), as a fractional index of the image.
        for a in range(axes):
            total = centres[point, a]
            for corner in range(1 << axes):
                total += pixel_shares[point, corner] * knots[pixel_knots[point, corner], a]
            place[a] = total / pixel[a] - 0.5
            pull[a] = 0.0
            for b in range(axes):
                stiffness[a, b] = 0.0
        _corners(place, shape, periodic, index, weight)

        # Sum each variable's error and gradient there.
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
        if steepness < FLAT:
            continue

        # Share the pixel's pull and stiffness out among the knots around it.
        for first in range(1 << axes):
            row = axes * pixel_knots[point, first]
            share = pixel_shares[point, first]
            for a in range(axes):
                downhill[row + a] += share * pull[a]
            for second in range(1 << axes):
                column = axes * pixel_knots[point, second]
                joint_share = share * pixel_shares[point, second]
                if column <= row:
                    for a in range(axes):
                        for b in range(axes):
                            matrix[row + a, column + b] += joint_share * stiffness[a, b]
    return misfit


@inlined
def _dot(first: np.ndarray, second: np.ndarray) -> float:
    total = 0.0
    for i in range(first.size):
        total += first[i] * second[i]
    return total


@kernel
def _solve_skyline(matrix: np.ndarray, starts: np.ndarray, vector: np.ndarray) -> None:
    """Solve A x = b in place by Cholesky's method, A = L L'. `matrix` becomes L, and `vector` becomes x.

    `matrix` holds the lower half of A, whose row i is zero before starts[i].
    """
    # Find each row of L, and with it an entry of y in L y = b.
    for i in range(len(vector)):
        for j in range(starts[i], i + 1):
            start = max(starts[i], starts[j])
            rest = matrix[i, j] - _dot(matrix[i, start:j], matrix[j, start:j])
            matrix[i, j] = rest / matrix[j, j] if j < i else math.sqrt(max(rest, 1e-30))
        vector[i] = (vector[i] - _dot(matrix[i, starts[i] : i], vector[starts[i] : i])) / matrix[i, i]
    # Solve L' x = y, from the last entry back.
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
    """Improve a displacement e, in place, so that it carries a template's pixels to like ones of an image.

    Damped Gauss-Newton steps lower the cost

        sum over pixels q of importance(q) |image(q + e(q)) - template(q)|^2  +  k' penalty k,

    where k is the flat array of e's values at the knots. After each step, e is unfolded. All lengths are
    in the units of `spacing`.

    Args:
        image: The values (pixel, variable) that are displaced.
        template: The values (pixel, variable) that they should match.
        shape: The pixels per axis.
        pixel: A pixel's size along each axis.
        periodic: Per axis, whether it is a ring.
        centres: The pixels' centres q, as (pixel, axis).
        importance: Each pixel's weight in the cost.
        pixel_knots: The knots around each pixel, as (pixel, corner).
        pixel_shares: Their weights in the displacement there, as (pixel, corner).
        penalty: A symmetric matrix over k, of which the lower half is read.
        starts: For each of its rows, the first column that it or the misfit's matrix can fill.
        cells: The knots at the corners of each cell between them, as (cell, corner).
        spacing: The distance between two knots along each axis.
        knots: The displacement at its knots, as (knot, axis). It is the first guess, and takes the result.
        steps: The most steps to take, with those that go back.
        damping: What is added to the diagonal of each step's matrix.

    Returns:
        The cost, as it was before the last step.
    """
    flat = knots.reshape(-1)  # k, as a view
    matrix = np.empty(penalty.shape)
    last = np.empty(knots.size)  # k before the last step
    step = np.empty(knots.size)  # the system's right side, and then its solution
    least = np.inf  # the cost before the last step
    pixel_sizes = _triple(pixel, len(periodic))
    for count in range(steps):
        # The penalty's part of the system is (penalty + damping I) step = -penalty k.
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
            # The last step went too far. Go part of the way back, or all of it if no step is left.
            for i in range(flat.size):
                flat[i] = last[i] if count == steps - 1 else last[i] + BACKTRACKING * (flat[i] - last[i])
            continue
        settled = cost > SETTLED_COST * least
        least = cost

        _solve_skyline(matrix, starts, step)
        longest = 1e-30
        for i in range(flat.size):
            longest = max(longest, abs(step[i]))
        for i in range(flat.size):
            last[i] = flat[i]
            flat[i] += step[i] * min(1.0, LONGEST_STEP * max(pixel_sizes) / longest)
        unfold(knots.reshape(1, *knots.shape), cells, spacing, periodic)

        moved = 0.0
        for i in range(flat.size):
            moved = max(moved, abs(flat[i] - last[i]))
        if settled or moved < SETTLED_STEP * min(pixel_sizes):
            break
    return least


# Reading beside solids


@inlined
def _cell_at(place: np.ndarray, shape: np.ndarray, periodic: Flags) -> int:
    """Return the flat index of the node that is nearest to a place."""
    cell = 0
    for a in range(len(periodic)):
        below, above, share = _bracket(place[a], shape[a], periodic[a])
        nearest = below if share < 0.5 else above
        cell = cell * shape[a] + nearest
    return cell


@inlined
def _has_bit(bits: int, number: int) -> int:
    """Return 1 if a number is in a set that is held as the bits of an integer, and otherwise 0."""
    return (bits >> number) & 1


@kernel
def confine(
    starts: np.ndarray, targets: np.ndarray, clearance: np.ndarray, shape: np.ndarray, periodic: Flags
) -> None:
    """Pull targets back, in place, to where a walk from the starts gets without entering a solid.

    The walk slides along a wall that it meets, and never resumes the direction that was blocked.

    Args:
        starts: Where the walks start, as fractional indices (point, axis).
        targets: Where they head for, likewise.
        clearance: A lower bound on each cell's distance to a solid, in cells. It is zero in the solids.
        shape: The grid's cells per axis.
        periodic: Per axis, whether it is a ring.
    """
    axes = len(periodic)
    place = np.empty(axes)
    way = np.empty(axes)  # from the start to the target
    for point in range(len(targets)):
        reach = 0.0
        for a in range(axes):
            place[a] = starts[point, a]
            way[a] = targets[point, a] - starts[point, a]
            reach = max(reach, abs(way[a]))
        if reach + 1 < clearance[_cell_at(place, shape, periodic)]:  # no solid is near enough to be met
            continue
        steps = math.ceil(reach)  # so that none skips a cell
        blocked = 0  # a bit per axis
        for _ in range(steps):
            for a in range(axes):
                if not _has_bit(blocked, a):
                    before = place[a]
                    place[a] += way[a] / steps
                    if clearance[_cell_at(place, shape, periodic)] == 0:
                        place[a] = before
                        blocked |= 1 << a
        for a in range(axes):
            if _has_bit(blocked, a):
                targets[point, a] = place[a]


@kernel
def grid_stencils(
    places: np.ndarray, shape: np.ndarray, periodic: Flags, numbers: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the points and the weights, both (place, corner), of multilinear interpolation on a grid.

    A corner counts only if fluid joins it to the nearest fluid corner, so that a diagonal wall does not
    leak. A place's weights add up to one, or are all zero if it has no fluid around it.

    Args:
        places: The places, as fractional indices (place, axis).
        shape: The grid's nodes per axis.
        periodic: Per axis, whether it is a ring.
        numbers: Each node's index among the points, or -1 for a solid. It is empty if there are no solids.
    """
    axes = len(periodic)
    place, index, weight = _corner_buffers(axes)
    points = np.empty((len(places), 1 << axes), np.int64)
    weights = np.empty((len(places), 1 << axes))
    all_corners = (1 << (1 << axes)) - 1  # a set of corners has a bit for each
    for i in range(len(places)):
        for a in range(axes):
            place[a] = places[i, a]
        _corners(place, shape, periodic, index, weight)
        fluid = 0
        for corner in range(1 << axes):
            points[i, corner] = numbers[index[corner]] if numbers.size else index[corner]
            weights[i, corner] = weight[0, corner]
            fluid |= (points[i, corner] >= 0) << corner
        if fluid == all_corners:
            continue

        # The nearest fluid corner is the one with the most weight.
        nearest = -1
        best = 0.0
        for corner in range(1 << axes):
            if _has_bit(fluid, corner) and weights[i, corner] > best:
                nearest = corner
                best = weights[i, corner]

        # Spread from it along the cell's edges, through fluid corners only.
        joined = 1 << nearest if nearest >= 0 else 0
        for _ in range(2 * axes):
            for corner in range(1 << axes):
                for a in range(axes):
                    neighbour = corner ^ (1 << a)
                    joined |= (_has_bit(joined, neighbour) & _has_bit(fluid, corner)) << corner

        # The other corners get no weight, and a point that is safe to read.
        total = 0.0
        for corner in range(1 << axes):
            if not _has_bit(joined, corner):
                points[i, corner] = max(points[i, max(nearest, 0)], 0)
                weights[i, corner] = 0.0
            total += weights[i, corner]
        for corner in range(1 << axes):
            weights[i, corner] /= max(total, 1e-300)
    return points, weights


@kernel
def gather(field: np.ndarray, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return weighted sums (variable, place) of a field, each kept within the range of its terms.

    Args:
        field: The values (variable, point).
        points: The points in each place's sum, as (place, neighbour).
        weights: Their weights (place, neighbour). The first is not read: it is taken as what the others
            leave of one, which keeps a constant field exactly constant.
    """
    values = np.empty((len(field), len(points)), field.dtype)
    for variable in range(len(field)):
        for i in range(len(points)):
            first = field[variable, points[i, 0]]
            low = high = first
            total = 0.0
            for k in range(1, points.shape[1]):
                term = field[variable, points[i, k]]
                total += weights[i, k] * (term - first)
                low = min(low, term)
                high = max(high, term)
            values[variable, i] = min(max(first + total, low), high)
    return values


@kernel
def wake() -> None:
    """Start numba ahead of time. The first call of any kernel does so, which takes most of a second."""
