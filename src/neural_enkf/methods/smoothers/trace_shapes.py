"""The features of a model's traces to which its error is in proportion, such as their slope and their swing.

Traces have the shape (..., sensor, time). Their times rise, and need not be evenly spaced.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.integrate import cumulative_trapezoid, trapezoid
from scipy.ndimage import maximum_filter1d, minimum_filter1d

SURROUNDINGS = 4  # how far a front's surroundings reach, in its widths


def read_at(traces: np.ndarray, times: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Interpolate traces at the `wanted` times, which broadcast to their shape. The ends' values go on."""
    if times.size < 2:
        return traces
    positions = np.broadcast_to(np.interp(wanted, times, np.arange(times.size)), traces.shape)
    before = np.minimum(positions.astype(int), times.size - 2)
    earlier = np.take_along_axis(traces, before, axis=-1)
    later = np.take_along_axis(traces, before + 1, axis=-1)
    return earlier + (positions - before) * (later - earlier)


def smoothed(traces: np.ndarray, times: np.ndarray, width: float) -> np.ndarray:
    """Return the traces under a triangular filter, whose standard deviation is `width`."""
    reach = np.sqrt(1.5) * width  # of each of the two running means that make the triangle
    begins = np.maximum(times - reach, times[0])
    ends = np.minimum(times + reach, times[-1])
    for _ in range(2):
        integral = cumulative_trapezoid(traces, times, initial=0)
        traces = (read_at(integral, times, ends) - read_at(integral, times, begins)) / (ends - begins)
    return traces


def front_width(traces: np.ndarray, times: np.ndarray) -> float:
    """Return the time over which the sharpest features of traces (sensor, time) change.

    It is the root-mean-square slope over the root-mean-square curvature, or infinite if all are straight.
    None of the traces may be constant.
    """
    slopes = np.diff(traces / traces.std(axis=1, keepdims=True)) / np.diff(times)
    middles = (times[1:] + times[:-1]) / 2
    bending = np.sum(np.diff(slopes) ** 2 / np.diff(middles))
    if not bending > 0:
        return np.inf
    return float(np.sqrt(trapezoid(slopes**2, middles).sum() / bending))


@dataclass(frozen=True)
class TraceShapes:
    """Some traces, with their features. Each feature has the traces' shape.

    Attributes:
        values: The traces.
        times: Their times, as shares of the record's length.
        width: The width of their fronts in the same unit, or 0 if the times are too few to show any.
        step: The usual time from one value to the next.
        scale: The size of each sensor's signal, with the shape (sensor, 1).
    """

    values: np.ndarray
    times: np.ndarray
    width: float
    step: float
    scale: np.ndarray

    @cached_property
    def slope(self) -> np.ndarray:
        """The rate of change, which turns a small lag into an error."""
        if not self.width:
            return np.zeros_like(self.values)
        return np.gradient(self.values, self.times, axis=-1)

    @cached_property
    def swing(self) -> np.ndarray:
        """The largest departure from the first value so far. It is 0 until the first wave has come."""
        return np.maximum.accumulate(np.abs(self.values - self.values[..., :1]), axis=-1)

    @cached_property
    def constant(self) -> np.ndarray:
        """The sensor's scale, at all times."""
        return np.broadcast_to(self.scale, self.values.shape)

    @cached_property
    def detail(self) -> np.ndarray:
        """What smoothing over a front's width would remove. More of it makes the fronts steeper."""
        return self.values - self._smoothed(self.values, self.width)

    @cached_property
    def fronts(self) -> np.ndarray:
        """The size of that detail near each time, which is large only at a front."""
        return self._smoothed(np.abs(self.detail), self.width)

    @cached_property
    def activity(self) -> np.ndarray:
        """The same for a front's surroundings."""
        width = SURROUNDINGS * self.width
        return self._smoothed(np.abs(self.values - self._smoothed(self.values, width)), width)

    def extremes_nearby(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the least and the most that the traces have in the surroundings of each time."""
        size = 2 * int(np.ceil(SURROUNDINGS * self.width / self.step)) + 1
        return minimum_filter1d(self.values, size), maximum_filter1d(self.values, size)

    def _smoothed(self, values: np.ndarray, width: float) -> np.ndarray:
        return smoothed(values, self.times, width) if width else values
