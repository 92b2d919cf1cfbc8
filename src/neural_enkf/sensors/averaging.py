"""Each sensor's reading at an analysis: the one at that time, or the mean of those in a window around it."""

import numpy as np
import pandas as pd

from neural_enkf.ensembles.datasets.stacking import is_marker
from neural_enkf.sensors.schedule import TIME_TOLERANCE

# With no window, a reading is at an analysis if their times differ by this share of the time since the start.
INSTANT_TOLERANCE = 1e-6
LARGEST_TOLERANCE = 0.1  # of the shortest time between two analyses
# A *marker* is a value such as -9999, which loggers write for a missing reading. It is believed only within
# this many sigmas of the mean of the sensor's other readings in the window.
MARKER_SIGMAS = 5


def rows_around(
    rows: pd.DataFrame, start: float, times: np.ndarray, window: float | None
) -> list[pd.DataFrame]:
    """Return, for each analysis, the readings at its time or in its window.

    Args:
        rows: The time, sensor, value and sigma of each reading, in the order of time.
        start: The time at which the first cycle starts.
        times: The times of the analyses.
        window: The length of the window that is centred on each, or None for no window.
    """
    largest_tolerance = LARGEST_TOLERANCE * np.diff(times).min(initial=np.inf)
    if window:
        tolerance = np.minimum(TIME_TOLERANCE * times, largest_tolerance)
        # A reading on the border of two windows belongs to the earlier one.
        earliest = times - window / 2 + tolerance
        latest = times + window / 2 + tolerance
    else:
        tolerance = np.minimum(INSTANT_TOLERANCE * (times - start), largest_tolerance)
        earliest = times - tolerance
        latest = times + tolerance

    firsts = np.searchsorted(rows.time, earliest)
    stops = np.searchsorted(rows.time, latest)
    return [rows.iloc[first:stop] for first, stop in zip(firsts, stops, strict=True)]


def averaged(groups: list[pd.DataFrame], sensor_count: int) -> np.ndarray:
    """Return each sensor's mean value and mean sigma at each analysis.

    Averaging does not shrink the sigma, as the errors of a fast series are seldom independent.

    Args:
        groups: For each analysis, its readings as `rows_around` gives them.
        sensor_count: How many sensors there are.

    Returns:
        The values and the sigmas (2, cycle, sensor), with NaN where a sensor has no reading.
    """
    averages = np.full((2, len(groups), sensor_count), np.nan)
    values, sigmas = averages
    for cycle, group in enumerate(groups):
        sensors = group.sensor.to_numpy()
        if np.unique(sensors).size == sensors.size:
            # There is nothing to average, and grouping would be slow in a run with many cycles.
            values[cycle, sensors] = group.value.to_numpy()
            sigmas[cycle, sensors] = group.sigma.to_numpy()
        else:
            means = _without_outlying_markers(group).groupby("sensor").mean()
            values[cycle, means.index] = means.value
            sigmas[cycle, means.index] = means.sigma
    return averages


def _without_outlying_markers(group: pd.DataFrame) -> pd.DataFrame:
    """Return one window's readings, without the markers that are far from their sensor's other readings."""
    marked = is_marker(group.value.to_numpy())
    if not marked.any():
        return group
    unmarked_values = group.value.mask(marked)
    unmarked_means = unmarked_values.groupby(group.sensor).transform("mean")
    is_far = (group.value - unmarked_means).abs() > MARKER_SIGMAS * group.sigma
    return group[~(marked & is_far)]
