"""How much of a table a run uses, and whether its averages can stand for instants."""

import logging
from typing import NamedTuple

import numpy as np
import pandas as pd

from neural_enkf.sensors.averaging import rows_around
from neural_enkf.sensors.recording import without_markers
from neural_enkf.sensors.schedule import just_after
from neural_enkf.sensors.series import Series

log = logging.getLogger(__name__)

LEAST_USED_SHARE = 0.5  # of the readings up to the last analysis; a run that uses fewer gets a warning
MOST_DEVIATION = 3.0  # sigmas, by which a sensor's readings in a window may stray from a straight line
FEWEST_TIMES_TO_DEVIATE = 3  # a straight line passes through any two


class _UnevenWindow(NamedTuple):
    """A window in which one sensor's readings change too fast for their mean to stand for an instant."""

    deviation: float  # from a straight line, in sigmas
    time: float
    sensor_name: str


def log_usage(series: Series, window: float | None, along_traces: bool) -> None:
    """Log how many of a table's readings a run uses, and warn if its windows average over fronts.

    Args:
        series: The run's sensors and readings. Nothing is logged for a twin experiment.
        window: The length of the window around each analysis, in which readings are averaged, if any.
        along_traces: Whether the run follows whole traces, and so uses the readings between the analyses.
    """
    if series.arrivals and series.arrivals.times is not None:
        _log_arrivals(series, series.arrivals.times)
    if series.rows is None or series.rows.empty:
        return
    _warn_of_early_signal(series, series.rows)
    times = series.times[: series.used_cycles]
    is_withheld = series.withheld[series.rows.sensor.to_numpy()]
    offered = series.rows[~is_withheld]
    in_run = (offered.time > series.start) & (offered.time <= just_after(times[-1]))
    usable = int(in_run.sum())

    if along_traces:
        _log_count(series, used=usable, usable=usable, withheld=int(is_withheld.sum()))
        return

    groups = rows_around(offered, series.start, times, window)
    used_rows: set[int] = set()  # windows may overlap
    for group in groups:
        used_rows.update(group.index)
    _log_count(series, used=len(used_rows), usable=usable, withheld=int(is_withheld.sum()))
    if window:
        _warn_of_uneven_windows(times, groups, series.names)


def _log_arrivals(series: Series, times: np.ndarray) -> None:
    """Log how many of the measured arrivals are used."""
    is_withheld = series.withheld[series.is_arrival]
    last = series.times[series.used_cycles - 1]
    is_late = ~is_withheld & (times > just_after(last))
    message = f"arrivals: {np.sum(~is_withheld & ~is_late):,} of {times.size:,} are used"
    if is_withheld.any():
        message += f"; {is_withheld.sum():,} are withheld"
    if is_late.any():
        message += f"; {is_late.sum():,} are after the last analysis, at {last:.4g}"
    log.info("%s", message)


def _warn_of_early_signal(series: Series, rows: pd.DataFrame) -> None:
    """Warn if a sensor shows more than its noise before the first cycle, where no reading is used."""
    early = without_markers(rows[rows.time <= series.start])
    by_sensor = early.groupby("sensor")
    deviations = (by_sensor.value.std() / by_sensor.sigma.mean()).fillna(0)
    if deviations.max() > MOST_DEVIATION:
        log.warning(
            "%s readings before the time %.4g are not used, although %s shows a signal there. If the flow "
            "started before the record's trigger, observations.clock says by how much",
            f"{len(early):,}",
            series.start,
            series.names[int(deviations.idxmax())],
        )


def _log_count(series: Series, used: int, usable: int, withheld: int) -> None:
    """Log how many readings are used: as a warning, if a smoother could use far more of them."""
    assert series.rows is not None
    message = (
        f"readings: {used:,} of the table's {len(series.rows):,} are used, in {series.used_cycles:,} cycles"
    )
    if withheld:
        message += f"; {withheld:,} are withheld"
    offered_times = series.rows.time[~series.withheld[series.rows.sensor.to_numpy()]]
    last = series.times[series.used_cycles - 1]
    reasons = {
        f"before the first cycle, which starts at {series.start:.4g}": (offered_times <= series.start).sum(),
        f"after the last analysis, at {last:.4g}": (offered_times > just_after(last)).sum(),
        "between the analyses": usable - used,
    }
    for reason, count in reasons.items():
        if count > 0:
            message += f"; {count:,} are {reason}"
    if used < LEAST_USED_SHARE * usable:
        log.warning(
            "%s; smoother would use those between the analyses too, with a model that gives traces", message
        )
    else:
        log.info("%s", message)


def _warn_of_uneven_windows(times: np.ndarray, groups: list[pd.DataFrame], names: list[str]) -> None:
    """Warn once if any sensor's readings stray far from a straight line in the window around an analysis."""
    uneven = []
    for time, group in zip(times, groups, strict=True):
        for sensor, readings in without_markers(group).groupby("sensor"):
            deviation = _deviation_from_line(readings)
            if deviation > MOST_DEVIATION:
                uneven.append(_UnevenWindow(deviation, time, names[sensor]))
    if not uneven:
        return

    worst = max(uneven)
    log.warning(
        "observations.window: it averages over a front, or another fast change, in %d cases: most at %g, "
        "where %s strays by %.3g sigmas. Such a mean is compared with an instant, and biases the estimates; "
        "shorten the window, or leave it out and use smoother",
        len(uneven),
        worst.time,
        worst.sensor_name,
        worst.deviation,
    )


def _deviation_from_line(readings: pd.DataFrame) -> float:
    """Return the root mean square distance of one sensor's readings from their best straight line, in sigmas.

    A line is allowed for, because a steady rise averages to its middle and does no harm.
    """
    if readings.time.nunique() < FEWEST_TIMES_TO_DEVIATE:
        return 0.0
    line = np.polynomial.Polynomial.fit(readings.time, readings.value, deg=1)
    deviations = (readings.value - line(readings.time.to_numpy())) / readings.sigma
    return float(np.sqrt(np.mean(deviations**2)))
