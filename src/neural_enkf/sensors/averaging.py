"""Each sensor's reading at an analysis: the one at that time, or the mean of those in a window around it."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from neural_enkf.ensembles.datasets.stacking import is_marker
from neural_enkf.errors import Warn
from neural_enkf.sensors.schedule import TIME_TOLERANCE
from neural_enkf.sensors.tables.gaps import MARKER_SIGMAS, warn_of_markers

# With no window, a reading is at an analysis if their times differ by this share of the time since the start.
INSTANT_TOLERANCE = 1e-6
LARGEST_TOLERANCE = 0.1  # of the shortest time between two analyses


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


def averaged(groups: list[pd.DataFrame], names: Sequence[str], warn: Warn) -> np.ndarray:
    """Return each sensor's mean value and mean sigma at each analysis.

    Averaging does not shrink the sigma, as the errors of a fast series are seldom independent.

    Args:
        groups: For each analysis, its readings as `rows_around` gives them.
        names: The sensors' names.
        warn: Is told once of the markers, such as -9999, that are left out of the means.

    Returns:
        The values and the sigmas (2, cycle, sensor), with NaN where a sensor has no reading.
    """
    averages = np.full((2, len(groups), len(names)), np.nan)
    values, sigmas = averages
    markers = []
    for cycle, group in enumerate(groups):
        sensors = group.sensor.to_numpy()
        if np.unique(sensors).size == sensors.size:
            # There is nothing to average, and grouping would be slow in a run with many cycles.
            values[cycle, sensors] = group.value.to_numpy()
            sigmas[cycle, sensors] = group.sigma.to_numpy()
        else:
            is_dropped = _are_outlying_markers(group)
            if is_dropped.any():
                markers.append(group[is_dropped])
            means = group[~is_dropped].groupby("sensor").mean()
            values[cycle, means.index] = means.value
            sigmas[cycle, means.index] = means.sigma

    if markers:
        dropped = pd.concat(markers).drop_duplicates()  # windows may overlap
        warn_of_markers([names[sensor] for sensor in dropped.sensor], dropped.value.tolist(), warn)
    return averages


def _are_outlying_markers(group: pd.DataFrame) -> np.ndarray:
    """Mark the markers in one window (row,) that are far from the mean of their sensor's other readings."""
    marked = is_marker(group.value.to_numpy())
    if not marked.any():
        return marked
    unmarked_values = group.value.mask(marked)
    unmarked_means = unmarked_values.groupby(group.sensor).transform("mean")
    is_far = (group.value - unmarked_means).abs() > MARKER_SIGMAS * group.sigma
    return marked & is_far.to_numpy()
