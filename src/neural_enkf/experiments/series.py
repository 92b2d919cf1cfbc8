"""A case's sensors, the times of its analyses, and what a table has measured by then."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from neural_enkf.datasets.sensors import readings
from neural_enkf.datasets.state import is_marker
from neural_enkf.errors import InputError
from neural_enkf.experiments.measured_case import Schedule
from neural_enkf.files.sensor_columns import (
    read_observations,
    read_sensor_list,
    readings_of,
    unlisted_columns,
    with_time_column,
)
from neural_enkf.files.tables import Table

log = logging.getLogger(__name__)
PLACE_COLUMN = r"name|sensor|variable|units?|[xyz]|(.*_)?x?(lon|lat).*"


@dataclass(frozen=True)
class Series:
    sensors: Table  # a row for each
    names: list[str]
    withheld: np.ndarray
    times: np.ndarray
    values: np.ndarray  # (cycle, sensor), with NaN in the gaps
    sigma: np.ndarray

    def table(self, values: np.ndarray, sigma: np.ndarray) -> Table:
        """One cycle's readings."""
        return replace(self.sensors, cells=self.sensors.cells.assign(value=values, sigma=sigma))


def read_series(schedule: Schedule, source: Path) -> Series:
    listed = source.parent / schedule.sensors if schedule.sensors else None
    if schedule.table:
        table, sensors = read_observations(source.parent / schedule.table, listed)
        sensors, rows = _from_columns(with_time_column(table), sensors) if sensors else _from_rows(table)
        times = _times(schedule, rows.time[rows.value.notna()].to_numpy(), source)
        values, sigma = _averaged(rows, times, schedule.window, len(sensors.cells))
        if np.isnan(values).all():
            raise InputError(
                f"{source}: observations: no reading is at the time of an analysis; set a window"
            )
    else:
        assert listed is not None
        sensors, times = read_sensor_list(listed), _times(schedule, np.empty(0), source)
        sigma = np.tile(_sigma(sensors), (times.size, 1))
        values = np.full(sigma.shape, np.nan)

    column = next((name for name in ("name", "sensor") if name in sensors.cells.columns), None)
    variables = sensors.texts("variable")
    names = sensors.texts(column) if column else [f"{name} {index}" for index, name in enumerate(variables)]
    withheld = list(map(str, schedule.withheld))
    if unknown := [name for name in withheld if name not in (*names, *variables)]:
        known = ", ".join(dict.fromkeys([*(names if column else []), *variables]))
        raise InputError(
            f"{source}: observations.withheld: '{unknown[0]}' is no sensor's name or variable; known: {known}"
        )
    hidden = np.isin(names, withheld) | np.isin(variables, withheld)
    if hidden.all():
        raise InputError(f"{source}: observations.withheld: leaves no sensor to use")
    return Series(
        replace(sensors, cells=sensors.cells.drop(columns="time", errors="ignore")),
        names,
        hidden,
        times,
        values,
        sigma,
    )


def _sigma(sensors: Table) -> np.ndarray:
    return readings(replace(sensors, cells=sensors.cells.assign(value=0.0)))[1]


def _numbered_times(table: Table) -> np.ndarray:
    table.refuse(
        ~np.isfinite(times := table.numbers("time")), "time", "must be a number, counted from the start"
    )
    return times


def _from_columns(table: Table, sensors: Table) -> tuple[Table, pd.DataFrame]:
    if unlisted := unlisted_columns(table, sensors):
        log.warning(
            "%s: these columns are not in %s, and are not used: %s",
            table.source,
            sensors.source,
            ", ".join(unlisted),
        )
    values, count = readings_of(table, sensors), len(sensors.cells)
    rows = {"time": _numbered_times(table).repeat(count), "value": values.ravel()}
    return sensors, pd.DataFrame(
        rows
        | {"sensor": np.tile(np.arange(count), len(values)), "sigma": np.tile(_sigma(sensors), len(values))}
    )


def _from_rows(table: Table) -> tuple[Table, pd.DataFrame]:
    """Rows of one name, place and variable are one sensor's."""
    table = table.where(~np.isnan(table.numbers("value")))
    if table.cells.empty:
        raise InputError(f"{table.source}: has no reading")
    (values, sigma), keys = readings(table), {}
    for column in table.cells.columns:
        numbers = pd.to_numeric(table.cells[column].astype(str).str.replace(",", "."), errors="coerce")
        # Any other column of numbers may be a coordinate by its own name, unless it counts the rows.
        is_place = (
            numbers.notna().all() and numbers.duplicated().any() and column not in ("time", "value", "sigma")
        )
        named = pd.Series([column]).str.fullmatch(PLACE_COLUMN)[0]
        if named or (is_place and not {"x", "y", "z"} & set(table.cells.columns)):
            keys[column] = numbers if numbers.notna().all() else table.cells[column]
    sensor = pd.DataFrame(keys).groupby(list(keys), sort=False, dropna=False).ngroup().to_numpy()
    rows = pd.DataFrame({"time": _numbered_times(table), "value": values, "sensor": sensor, "sigma": sigma})
    return table.where(~pd.Series(sensor).duplicated().to_numpy()), rows


def _times(schedule: Schedule, measured: np.ndarray, source: Path) -> np.ndarray:
    end = schedule.end or (schedule.times[-1] if schedule.times else measured.max(initial=0))
    if schedule.times:
        times = np.array(schedule.times)
    elif interval := schedule.interval or schedule.window:
        times = interval * np.arange(1, int(end / interval + 1e-6) + 1)
    else:
        times = measured[measured > 0]
        if times.size < measured.size:
            log.warning(
                "%s: readings at the time 0 or before are not used", source.parent / (schedule.table or "")
            )
    times = np.unique([float(f"{time:.12g}") for time in np.unique(times) if time <= end * (1 + 1e-9)])
    if not times.size:
        raise InputError(f"{source}: observations: there is no time of analysis after 0 and up to {end:g}")
    return times


def _averaged(rows: pd.DataFrame, times: np.ndarray, window: float | None, sensors: int) -> np.ndarray:
    """Values and sigmas. A window keeps the sigma, as a fast series' errors are seldom independent."""
    rows, averages = (
        rows.dropna().sort_values("time", kind="stable"),
        np.full((2, times.size, sensors), np.nan),
    )
    half = (window or 0) / 2
    slack = np.minimum((1e-9 if window else 1e-6) * times, 0.1 * np.diff(times).min(initial=np.inf))
    # A reading on the border of two windows belongs to the earlier one.
    starts = np.searchsorted(rows.time, times - half + (slack if window else -slack))
    for cycle, (start, end) in enumerate(
        zip(starts, np.searchsorted(rows.time, times + half + slack), strict=True)
    ):
        near = rows.iloc[start:end]
        marked = is_marker(near.value.to_numpy())
        usual = near.value.mask(marked).groupby(near.sensor).transform("mean")
        means = near[~(marked & ((near.value - usual).abs() > 5 * near.sigma))].groupby("sensor").mean()
        averages[:, cycle, means.index] = means.value, means.sigma
    return averages
