"""The loops behind `traces`. A run may call them for every member in each of hundreds of windows."""

import numpy as np

from neural_enkf.support.compiling import kernels

kernel = kernels()


@kernel
def average_rows(
    values: np.ndarray, rows: np.ndarray, columns: np.ndarray, height: int, width: int
) -> np.ndarray:
    """Average the values that fall into each cell of a table, and leave NaN in a cell that gets none.

    The sums are compensated as Kahan's are, because a cell may get a million values.
    """
    sums = np.zeros((height, width))
    rounding = np.zeros((height, width))
    counts = np.zeros((height, width))
    for index in range(values.size):
        cell = (rows[index], columns[index])
        term = values[index] - rounding[cell]
        total = sums[cell] + term
        rounding[cell] = total - sums[cell] - term
        sums[cell] = total
        counts[cell] += 1
    for row in range(height):
        for column in range(width):
            count = counts[row, column]
            sums[row, column] = sums[row, column] / count if count else np.nan
    return sums


@kernel
def _sample_before(time: float, times: np.ndarray) -> int:
    """Return the index of the last sample that is not after `time`."""
    return int(np.searchsorted(times, time, side="right")) - 1


@kernel
def _interpolate(time: float, times: np.ndarray, values: np.ndarray) -> float:
    """Interpolate linearly, and hold the end values beyond the ends."""
    before = _sample_before(time, times)
    if before < 0:
        return values[0]
    if before == times.size - 1 or times[before] == time:
        return values[before]
    slope = (values[before + 1] - values[before]) / (times[before + 1] - times[before])
    return slope * (time - times[before]) + values[before]


@kernel
def _integral(limit: float, times: np.ndarray, trace: np.ndarray, integrals: np.ndarray) -> float:
    """Integrate a trace up to `limit`, given its `integrals` up to each sample."""
    before = _sample_before(limit, times)
    heights = trace[before] + _interpolate(limit, times, trace)
    return integrals[before] + (limit - times[before]) * heights / 2


@kernel
def _read_trace(
    times: np.ndarray,
    trace: np.ndarray,
    begins: np.ndarray,
    ends: np.ndarray,
    predicted: np.ndarray,
    errors: np.ndarray,
) -> None:
    """Fill in one member's `predicted` entries and their `errors`, for one sensor."""
    count = times.size
    rise = np.empty(count)  # above the first value, so that a large constant costs no digits
    integrals = np.zeros(count)
    indices = np.empty(count)
    bends = np.zeros(count)  # a third of the second difference bounds the error between two samples
    for i in range(count):
        rise[i] = trace[i] - trace[0]
        indices[i] = i
        if i > 0:
            integrals[i] = integrals[i - 1] + (times[i] - times[i - 1]) * (rise[i] + rise[i - 1]) / 2
        if 0 < i < count - 1:
            bends[i] = abs((trace[i + 1] - trace[i]) - (trace[i] - trace[i - 1])) / 3

    for entry in range(begins.size):
        begin = min(max(begins[entry], times[0]), times[-1])
        end = min(max(ends[entry], times[0]), times[-1])
        middle = (begin + end) / 2
        width = end - begin
        if width > 0:
            area = _integral(end, times, rise, integrals) - _integral(begin, times, rise, integrals)
            predicted[entry] = trace[0] + area / width
        else:
            predicted[entry] = _interpolate(middle, times, trace)
        if count < 3:
            continue
        # The error is largest halfway between two samples, and a mean over many samples has little of it.
        place = _interpolate(middle, times, indices)
        if width > 0:
            before = min(int(place), count - 2)
            spacing = times[before + 1] - times[before]
            share = spacing / max(width, spacing)
        else:
            share = 2 * abs(place - np.rint(place))
        errors[entry] = share * _interpolate(middle, times[1:-1], bends[1:-1])


@kernel
def read_samples(
    starts: np.ndarray, times: np.ndarray, samples: np.ndarray, begins: np.ndarray, ends: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Average each member's samples from `begins` to `ends`, and estimate the error of interpolating.

    Args:
        starts: The index of each member's first sample, and then the number of all samples.
        times: The samples' times, member after member.
        samples: Their values, with the shape (sensor, sample).
        begins: The start of each entry, with the shape (sensor, entry).
        ends: The end of each entry. An entry that ends where it begins is read at that instant.

    Returns:
        The values and their errors, both with the shape (member, sensor, entry).
    """
    sensors, entries = begins.shape
    predicted = np.empty((starts.size - 1, sensors, entries))
    errors = np.zeros_like(predicted)
    for member in range(starts.size - 1):
        first = starts[member]
        stop = starts[member + 1]
        for sensor in range(sensors):
            _read_trace(
                times[first:stop],
                samples[sensor, first:stop],
                begins[sensor],
                ends[sensor],
                predicted[member, sensor],
                errors[member, sensor],
            )
    return predicted, errors
