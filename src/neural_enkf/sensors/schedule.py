"""The times at which a run's cycles end: those of the analyses, and those of the forecast after them."""

import math
from typing import TypeVar

import numpy as np

from neural_enkf.errors import InputError
from neural_enkf.sensors.settings import Observing

# A run along whole traces, whose case sets no times, ends a window at each of the table's times. If those
# are more than MOST_WINDOWS, it has USUAL_WINDOWS equal ones instead.
MOST_WINDOWS = 200
USUAL_WINDOWS = 10
# No run has more cycles than this. Each stores all members' states, so that more would take hours, and they
# nearly always come from times in a wrong unit.
MOST_CYCLES = 50_000

TIME_DIGITS = 12  # a cycle's end is rounded to this many, so that 3 times 0.1 is 0.3
TIME_TOLERANCE = 1e-9  # two times that differ by this share of themselves differ only by rounding
INTERVAL_TOLERANCE = 1e-6  # the same, as a share of an interval

Times = TypeVar("Times", float, np.ndarray)


def just_after(times: Times) -> Times:
    """Return the latest times that differ from these only by rounding."""
    return times + TIME_TOLERANCE * abs(times)


def sampled_times(start: float, end: float, sampling: float) -> np.ndarray:
    """Return the whole multiples of `sampling` that are after `start` and up to `end`."""
    before_first = math.floor(start / sampling + INTERVAL_TOLERANCE)
    last = math.floor(end / sampling + INTERVAL_TOLERANCE)
    return sampling * np.arange(before_first + 1, last + 1)


def analysis_times(
    settings: Observing,
    start: float,
    end: float | None,
    measured: np.ndarray,
    whole: bool,
    source: object,
    origin: float,
) -> np.ndarray:
    """Return the rising times of the analyses: the case's own, or at its interval, or else the table's.

    Args:
        settings: The case's block `observations`.
        start: The time at which the first cycle starts.
        end: The time at which the case ends, if it names one.
        measured: The distinct times of the table's readings, which are none in a twin experiment.
        whole: Whether the run follows whole traces. If the end falls between two intervals, it then gets a
            shorter window of its own.
        source: What messages call the case.
        origin: The time from which intervals are counted. It is later than `start` if a record begins
            before its trigger.
    """
    if measured.size and settings.end is None and not settings.times:
        end = measured.max() if end is None else min(end, measured.max())
    assert end is not None

    interval = settings.interval or settings.window
    if whole and not interval and np.sum(measured <= end) > MOST_WINDOWS:
        interval = (end - start) / USUAL_WINDOWS
        origin = start

    if settings.times:
        candidates = np.array(settings.times)
    elif interval:
        advice = "check that the interval and the table's times have one unit, and are no sample numbers"
        _refuse_too_many(start, end, interval, f"{source}: observations", advice)
        candidates = _at_interval(start, end, interval, whole, origin)
    else:
        candidates = measured

    candidates = candidates[(candidates > start) & (candidates <= just_after(end))]
    if not candidates.size:
        raise InputError(
            f"{source}: observations: there is no time of analysis after {start:g} and up to {end:g}"
        )
    if candidates.size > MOST_CYCLES:
        raise InputError(
            f"{source}: observations: an analysis at each of {candidates.size:,} times is over the limit of "
            f"{MOST_CYCLES:,} cycles; set an interval"
        )
    return np.unique(_rounded(candidates))


def _refuse_too_many(start: float, end: float, interval: float, place: str, advice: str) -> None:
    """Refuse a span of time that holds more intervals than a run may have cycles."""
    count = (end - start) / interval
    if count > MOST_CYCLES + INTERVAL_TOLERANCE:
        raise InputError(
            f"{place}: the times from {start:g} to {end:g} at an interval of {interval:g} make {count:,.0f} "
            f"windows, and the limit is {MOST_CYCLES:,}; {advice}"
        )


def _at_interval(start: float, end: float, interval: float, with_end: bool, origin: float) -> np.ndarray:
    """Return the times from `start` to `end` that are whole intervals from the `origin`.

    The first cycle is at least half an interval long. With `with_end`, the end itself is among the times.
    """
    first = math.floor((start - origin) / interval + 1.5)
    last = math.floor((end - origin) / interval + INTERVAL_TOLERANCE)
    times = origin + interval * np.arange(first, last + 1)
    if with_end and end > start and end > times.max(initial=start) + INTERVAL_TOLERANCE * interval:
        times = np.append(times, end)
    return times


def forecast_times(
    start: float, analyses: np.ndarray, interval: float | None, end: float | None, source: object
) -> list[float]:
    """Return the ends of the cycles after the last analysis, which go on at the analyses' pace.

    Args:
        start: The time at which the first cycle starts.
        analyses: The times of the analyses.
        interval: The case's interval. If None, the median time between the analyses is used.
        end: The time to forecast to, or None for no forecast.
        source: What messages call the case.
    """
    if end is None:
        return []
    last = analyses[-1]
    if end <= last:
        raise InputError(
            f"{source}: forecast_to: must be after the last analysis, at {last:g}; set observations.end"
        )
    if not interval:
        interval = float(np.median(np.diff(analyses, prepend=start)))
    _refuse_too_many(last, end, interval, f"{source}: forecast_to", "check its unit")
    count = math.ceil((end - last) / interval - INTERVAL_TOLERANCE)
    before_end = last + interval * np.arange(1, count)
    return [*_rounded(before_end), end]


def _rounded(times: np.ndarray) -> list[float]:
    """Return the times, each rounded to TIME_DIGITS significant digits."""
    return [float(f"{time:.{TIME_DIGITS}g}") for time in times]
