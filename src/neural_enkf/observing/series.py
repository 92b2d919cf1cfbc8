"""A case's sensors, the times of its analyses, and what a table has measured by then."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from neural_enkf.datasets.sensors import readings
from neural_enkf.datasets.state import is_marker
from neural_enkf.errors import InputError
from neural_enkf.files.downloads import fetch
from neural_enkf.files.sensor_columns import (
    column_names,
    read_columns,
    read_sensor_list,
    readings_of,
    unlisted_columns,
    with_time_column,
)
from neural_enkf.files.tables import Table, read_table
from neural_enkf.observing.settings import Noise, Observing, is_frame
from neural_enkf.randomness import generator

log = logging.getLogger(__name__)
PLACE_COLUMN = r"name|sensor|variable|units?|[xyz]|(.*_)?x?(lon|lat).*"


class Readings(NamedTuple):
    values: np.ndarray  # per sensor, with NaN in the gaps
    sigma: np.ndarray


def drawn_readings(true: np.ndarray, sigma: np.ndarray, seed: int, cycle: int) -> Readings:
    return Readings(generator(seed, "observations", cycle).normal(true, sigma), sigma)


@dataclass(frozen=True)
class Series:
    sensors: Table  # a row for each
    names: list[str]
    withheld: np.ndarray
    times: np.ndarray
    measured: np.ndarray | None  # (values or sigmas, cycle, sensor)
    noise: Noise | None  # in place of the sensors' own sigmas

    def readings(self, cycle: int, seed: int, true: np.ndarray | None) -> Readings:
        """`true` is what the sensors would read of a true run."""
        if self.measured is not None:
            return Readings(*self.measured[:, cycle - 1])
        assert true is not None
        return drawn_readings(
            true, self.noise.sigma(true) if self.noise else _sigma(self.sensors), seed, cycle
        )


def _sensor_list(seen: Observing, folder: Path, source: object, places: np.ndarray | None) -> Table | None:
    if places is not None:
        names = [f"{seen.variable}{index}" for index in range(places.shape[1])]
        cells = {
            "name": names,
            **dict(zip("xyz", places, strict=False)),
            "variable": seen.variable,
            "sigma": 1.0,
        }
        return Table(pd.DataFrame(cells), f"{source}: observations.sensors", "sensor")
    if is_frame(seen.sensors):
        return Table.of(seen.sensors, source="observations.sensors")
    return read_sensor_list(folder / seen.sensors) if seen.sensors else None


def _tables(seen: Observing, folder: Path, sensors: Table | None) -> list[Table]:
    if is_frame(frame := seen.table):
        indexed = frame.index.name is not None and frame.index.name not in frame.columns
        return [Table.of(frame.reset_index() if indexed else frame, source="observations.table")]
    if isinstance(seen.table, str):
        return [read_columns(folder / seen.table, sensors) if sensors else read_table(folder / seen.table)]
    return [
        read_columns(fetch(file), sensors, file.columns, file.header_lines)
        if sensors or file.columns
        else read_table(fetch(file))
        for file in seen.table
    ]


def read_series(
    seen: Observing, folder: Path, source: object, places: np.ndarray | None, end: float | None
) -> Series:
    """`places` (axis, sensor) are those that the case gives its sensors, and `end` is its own, if any."""
    sensors, measured = _sensor_list(seen, folder, source, places), None
    if seen.is_measured:
        tables = _tables(seen, folder, sensors)
        if sensors:
            rows = _from_columns(list(map(with_time_column, tables)), sensors)
        else:
            cells = pd.concat([table.cells for table in tables])
            sensors, rows = _from_rows(replace(tables[0], cells=cells))
        if seen.noise:
            rows["sigma"] = seen.noise.sigma(rows.value.to_numpy())
        times = _times(seen, end, rows.time[rows.value.notna()].to_numpy(), source)
        measured = _averaged(rows, times, seen.window, len(sensors.cells))
        if np.isnan(measured[0]).all():
            raise InputError(
                f"{source}: observations: no reading is at the time of an analysis; set a window"
            )
    else:
        times = _times(seen, end, np.empty(0), source) if end else np.zeros(1)  # a profile that does not move
    assert sensors

    column = next((name for name in ("name", "sensor") if name in sensors.cells.columns), None)
    variables = sensors.texts("variable")
    names = sensors.texts(column) if column else [f"{name} {index}" for index, name in enumerate(variables)]
    withheld = list(map(str, seen.withheld))
    if unknown := [name for name in withheld if name not in (*names, *variables)]:
        known = ", ".join(dict.fromkeys([*(names if column else []), *variables]))
        raise InputError(
            f"{source}: observations.withheld: '{unknown[0]}' is no sensor's name or variable; known: {known}"
        )
    hidden = np.isin(names, withheld) | np.isin(variables, withheld)
    if hidden.all():
        raise InputError(f"{source}: observations.withheld: leaves no sensor to use")
    sensors = replace(sensors, cells=sensors.cells.drop(columns="time", errors="ignore"))
    return Series(sensors, names, hidden, times, measured, seen.noise)


def _sigma(sensors: Table) -> np.ndarray:
    return readings(replace(sensors, cells=sensors.cells.assign(value=0.0)))[1]


def _numbered_times(table: Table) -> np.ndarray:
    table.refuse(
        ~np.isfinite(times := table.numbers("time")), "time", "must be a number, counted from the start"
    )
    return times


def _from_columns(tables: list[Table], sensors: Table) -> pd.DataFrame:
    """Each sensor's column is in one of the tables, or in several."""
    parts, names = [], column_names(sensors)
    present = np.array([np.isin(names, table.cells.columns) for table in tables])
    sensors.refuse(present.sum(axis=0) == 0, "name", f"heads no column of {tables[0].source}")
    for table, own in zip(tables, present, strict=True):
        if unlisted := ", ".join(unlisted_columns(table, sensors)):
            log.warning(
                "%s: these columns are not in %s, and are not used: %s",
                table.source,
                sensors.source,
                unlisted,
            )
        values = readings_of(table, sensors.where(own))
        rows = {"time": _numbered_times(table).repeat(own.sum()), "value": values.ravel()}
        rows["sensor"] = np.tile(np.flatnonzero(own), len(values))
        parts.append(pd.DataFrame(rows | {"sigma": _sigma(sensors)[rows["sensor"]]}))
    return pd.concat(parts, ignore_index=True)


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


def _times(schedule: Observing, end: float | None, measured: np.ndarray, source: object) -> np.ndarray:
    if measured.size and not (schedule.end or schedule.times):
        end = min(end or np.inf, measured.max())
    end = end or 0
    if schedule.times:
        times = np.array(schedule.times)
    elif interval := schedule.interval or schedule.window:
        times = interval * np.arange(1, int(end / interval + 1e-6) + 1)
    else:
        times = measured[measured > 0]
        if times.size < measured.size:
            log.warning("%s: observations: readings at the time 0 or before are not used", source)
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
