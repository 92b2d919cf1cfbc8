"""The warp's loops over points, for one to three axes.

`periodic` is a tuple with an entry per axis, so numba compiles each dimension apart and unrolls the
loops over it. Axes are in the order of the arrays' dimensions. The kernels share this file because
numba's cache does not notice a change in another.
"""

import math

import numpy as np
from numba import njit

Flags = tuple[bool, ...]
kernel = njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract", "reassoc", "nsz", "arcp"})
inlined = njit(inline="always", error_model="numpy")

LEAST_STRETCH = 0.1  # no length is squeezed below this share of itself
UNFOLDING_SWEEPS = 60
INVERSION_TOLERANCE = 1e-4  # cells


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


@kernel
def displace(
    knots: np.ndarray, shape: np.ndarray, spacing: np.ndarray, periodic: Flags, places: np.ndarray
) -> np.ndarray:
    """The displacement (point, axis) at places (point, axis), from its values (knot, axis)."""
    axes = len(periodic)
    place, index, weight = _scratch(axes)
    shifts = np.empty(places.shape)
    for point in range(len(places)):
        for a in range(axes):
            place[a] = places[point, a] / spacing[a]
        _corners(place, shape, periodic, index, weight)
        for a in range(axes):
            total = 0.0
            for corner in range(1 << axes):
                total += weight[0, corner] * knots[index[corner], a]
            shifts[point, a] = total
    return shifts


@inlined
def _solve_small(matrix: np.ndarray, vector: np.ndarray, size: int) -> None:
    """In place, and without pivots: the symmetric part is positive definite."""
    for k in range(size):
        for row in range(k + 1, size):
            factor = matrix[row, k] / matrix[k, k]
            vector[row] -= factor * vector[k]
            for column in range(k + 1, size):
                matrix[row, column] -= factor * matrix[k, column]
    for k in range(size - 1, -1, -1):
        for column in range(k + 1, size):
            vector[k] -= matrix[k, column] * vector[column]
        vector[k] /= matrix[k, k]


@kernel
def invert(
    knots: np.ndarray, shape: np.ndarray, spacing: np.ndarray, periodic: Flags, places: np.ndarray
) -> np.ndarray:
    """For each displacement e of knots (row, knot, axis), the points q with q + e(q) = places.

    Newton's method, which steps back while the miss grows. Each point starts from the last one's shift.
    """
    axes = len(periodic)
    place, index, weight = _scratch(axes)
    origins = np.empty((len(knots), len(places), axes))
    shift, miss, step, jacobian = np.zeros(axes), np.empty(axes), np.zeros(axes), np.empty((axes, axes))
    for row in range(len(knots)):
        shift[:] = 0
        for point in range(len(places)):
            least, length = np.inf, 1.0
            for _ in range(100):
                for a in range(axes):
                    place[a] = (places[point, a] - shift[a]) / spacing[a]
                _corners(place, shape, periodic, index, weight)
                size = 0.0
                for a in range(axes):
                    total = 0.0
                    for corner in range(1 << axes):
                        total += weight[0, corner] * knots[row, index[corner], a]
                    miss[a] = total - shift[a]
                    size += miss[a] ** 2
                if size < INVERSION_TOLERANCE**2:
                    break
                if size >= least and length > 0.01:
                    length *= 0.5
                    for a in range(axes):
                        shift[a] -= length * step[a]
                    continue
                least, length = size, 1.0
                for a in range(axes):
                    for b in range(axes):
                        total = 0.0
                        for corner in range(1 << axes):
                            total += weight[1 + b, corner] * knots[row, index[corner], a]
                        jacobian[a, b] = (a == b) + total / spacing[b]
                    step[a] = miss[a]
                _solve_small(jacobian, step, axes)
                for a in range(axes):
                    shift[a] += step[a]
            for a in range(axes):
                origins[row, point, a] = places[point, a] - shift[a]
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
def _shrink(knots: np.ndarray, which: np.ndarray, factor: float, axes: int) -> None:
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
            _shrink(own, np.arange(len(own)), (limit + 1e-9) / worst, axes)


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
    flat, matrix = knots.reshape(-1), np.empty_like(penalty)
    last, step, least = flat.copy(), np.empty(knots.size), np.inf
    for count in range(steps):
        step[:] = 0
        for i in range(flat.size):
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
            flat[:] = last if count == steps - 1 else last + 0.4 * (flat - last)
            continue
        settled = cost > 0.995 * least
        least, last[:] = cost, flat
        _solve_skyline(matrix, starts, step)
        flat += step * min(1.0, 3 * pixel.max() / (np.abs(step).max() + 1e-30))
        unfold(knots.reshape(1, *knots.shape), cells, spacing, periodic)
        if settled or np.abs(flat - last).max() < 0.03 * pixel.min():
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
def gather_blends(
    table: np.ndarray, blends: np.ndarray, entries: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """As `gather`, from a table (entry, member) and for each blend (blend, member): (blend, place)."""
    values = np.empty(entries.shape[:2])
    for row in range(len(blends)):
        for i in range(entries.shape[1]):
            total, low, high = 0.0, 1e300, -1e300
            for k in range(entries.shape[2]):
                entry, term = np.uint64(entries[row, i, k]), 0.0
                for member in range(table.shape[1]):
                    term += blends[row, member] * table[entry, member]
                total += weights[row, i, k] * term
                low, high = min(low, term), max(high, term)
            values[row, i] = min(max(total, low), high)
    return values
