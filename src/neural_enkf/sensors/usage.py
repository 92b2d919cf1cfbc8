"""How much of a table a run uses, and whether its averages can stand for instants."""

import logging

import numpy as np
import pandas as pd

from neural_enkf.sensors.recording import without_markers
from neural_enkf.sensors.series import Series, rows_around

log = logging.getLogger(__name__)
UNEVEN = 3.0  # sigmas, by which a window's readings stray from a straight line


def tell_usage(series: Series, window: float | None, along_traces: bool) -> None:
    if (rows := series.rows) is None:
        return
    times, offered = series.times[: series.fitted], rows[~series.withheld[rows.sensor.to_numpy()]]
    groups = [] if along_traces else rows_around(offered, series.start, times, window)
    within = (offered.time > series.start) & (offered.time <= times[-1] * (1 + 1e-9))
    used = int(within.sum()) if along_traces else len({index for group in groups for index in group.index})
    said = f"readings: {used:,} of the table's {len(rows):,} are used, in {times.size:,} cycles"
    if withheld := len(rows) - len(offered):
        said += f"; {withheld:,} are withheld"
    if 2 * used < within.sum():
        log.warning(
            "%s; smoother would use those between the analyses too, with a model that gives traces", said
        )
    else:
        log.info("%s", said)
    fronts = [
        (stray, time, series.names[sensor])
        for time, group in zip(times, groups if window else (), strict=False)
        for sensor, own in without_markers(group).groupby("sensor")
        if (stray := _stray(own)) > UNEVEN
    ]
    if fronts:
        stray, time, name = max(fronts)
        log.warning(
            "observations.window: it averages over a front, or another fast change, in %d cases: most at %g, "
            "where %s strays by %.3g sigmas. Such a mean is compared with an instant, and biases "
            "the estimates; "
            "shorten the window, or leave it out and use smoother",
            *(len(fronts), time, name, stray),
        )


def _stray(readings: pd.DataFrame) -> float:
    """A steady rise averages to its middle, and does no harm."""
    if readings.time.nunique() < 3:
        return 0.0
    line = np.polynomial.Polynomial.fit(readings.time, readings.value, 1)
    return float(np.sqrt(np.mean(((readings.value - line(readings.time.to_numpy())) / readings.sigma) ** 2)))
