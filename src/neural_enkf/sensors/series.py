"""A case's sensors, the times of its analyses, and what a table has measured by then."""

import logging
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from neural_enkf.ensembles.datasets.stacking import is_marker
from neural_enkf.errors import InputError, Warn
from neural_enkf.sensors.placement import readings
from neural_enkf.sensors.settings import Noise, Observing, is_frame
from neural_enkf.sensors.tables.clocks import last_run, rescaled, time_factor, time_unit
from neural_enkf.sensors.tables.downloads import PublicFile, fetch
from neural_enkf.sensors.tables.sensor_columns import (
    column_names,
    read_columns,
    read_sensor_list,
    readings_of,
    unlisted_columns,
    with_headed_units,
    with_time_column,
)
from neural_enkf.sensors.tables.table import Table, read_table
from neural_enkf.support.randomness import generator

log = logging.getLogger(__name__)
MOST_WINDOWS, USUAL_WINDOWS = 200, 10  # of whole traces, if the case sets no times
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
    rows: pd.DataFrame | None  # a table's time, sensor, value and sigma, in the order of time
    measured: np.ndarray | None  # (values or sigmas, cycle, sensor)
    noise: Noise | None  # in place of the sensors' own sigmas
    sampling: float | None
    fitted: int  # cycles whose readings are used; the others are forecast
    start: float = 0.0  # of the first cycle

    @property
    def borders(self) -> np.ndarray:
        return np.append(self.start, self.times)

    def sigma_of(self, true: np.ndarray) -> np.ndarray:
        return self.noise.sigma(true) if self.noise else _sigma(self.sensors)

    def readings(self, cycle: int, seed: int, true: np.ndarray | None) -> Readings:
        """At the cycle's end. `true` is what the sensors would read of a true run."""
        if self.measured is not None:
            return Readings(*self.measured[:, cycle - 1])
        assert true is not None
        return drawn_readings(true, self.sigma_of(true), seed, cycle)

    @property
    def has_traces(self) -> bool:
        """Whether there are readings between the analyses."""
        if self.rows is None:
            return bool(self.sampling)
        times = np.unique(self.rows.time[(self.rows.time > self.start) & (self.rows.time < self.times[-1])])
        nearest = self.times[np.interp(times, self.times, np.arange(self.times.size)).round().astype(int)]
        return bool((np.abs(times - nearest) > 1e-6 * (times - self.start)).any())

    def at_analyses(self) -> "Series":
        """Without the readings between them."""
        if self.measured is None:
            return replace(self, sampling=None)
        cycles, sensors = np.nonzero(~np.isnan(self.measured[0]))
        values, sigma = self.measured[:, cycles, sensors]
        rows = pd.DataFrame({"time": self.times[cycles], "sensor": sensors, "value": values, "sigma": sigma})
        return replace(self, rows=rows)


def _sensor_list(seen: Observing, folder: Path, source: object, places: np.ndarray | None) -> Table | None:
    if places is not None:
        names = [f"{seen.variable}{index}" for index in range(places.shape[1])]
        cells = {
            "name": names,
            **dict(zip("xyz", places, strict=False)),
            "variable": seen.variable,
            "sigma": 1.0,
            **(seen.instrument.model_dump(exclude_none=True) if seen.instrument else {}),
        }
        return Table(pd.DataFrame(cells), f"{source}: observations.sensors", "sensor")
    if is_frame(seen.sensors):
        return Table.of(seen.sensors, source="observations.sensors").with_row_units()
    return read_sensor_list(folder / seen.sensors) if seen.sensors else None


def _tables(seen: Observing, folder: Path, sensors: Table | None) -> list[Table]:
    if is_frame(frame := seen.table):
        indexed = frame.index.name is not None and frame.index.name not in frame.columns
        return [
            Table.of(frame.reset_index() if indexed else frame, source="observations.table").with_row_units()
        ]
    if isinstance(seen.table, str):
        return [read_columns(folder / seen.table, sensors) if sensors else read_table(folder / seen.table)]
    return [_public_table(file, sensors) for file in seen.table]


def _public_table(file: PublicFile, sensors: Table | None) -> Table:
    path = fetch(file)
    table = (
        read_columns(path, sensors, file.columns, file.header_lines)
        if sensors or file.columns
        else read_table(path)
    )
    if file.sampling:
        return replace(
            table,
            cells=table.cells.assign(time=file.sampling * np.arange(len(table.cells))),
            units=dict(table.units) | {"time": ""},
        )
    return table


def _in_models_time(table: Table, seen: Observing, end: float | None, warn: Warn) -> Table:
    """A model that names no unit is in the table's, unless the case's times make sense only in seconds."""
    if factor := time_factor(table, seen.time_unit or ""):
        return rescaled(table, factor)
    if (factor := time_factor(table, "s") or 1.0) == 1:
        return table
    pace = seen.interval or seen.window or end
    cycles = np.nanmax(table.numbers("time"), initial=0) / pace if pace else 1
    in_seconds = not 1 <= cycles < 1000 and cycles * factor > 0.5
    warn(
        f"{table.source}: its times are in {time_unit(table)}, and the model's are taken to be in "
        f"{'seconds' if in_seconds else 'the same'}; observations.time_unit says which they are in"
    )
    return rescaled(table, factor) if in_seconds else table


def named_rows(tables: list[Table], sensors: Table | None, warn: Warn) -> tuple[Table, pd.DataFrame]:
    """From either form of table: the sensors, each with a name, and their readings in the order of time."""
    if sensors:
        headed = []
        for table in tables:
            table, sensors = with_headed_units(with_time_column(table), sensors, warn)
            headed.append(last_run(table, warn, per_row=False))
        rows = _from_columns(headed, sensors, warn)
    else:
        tables = [last_run(table, warn, per_row=True) for table in tables]
        sensors, rows = _from_rows(replace(tables[0], cells=pd.concat([table.cells for table in tables])))
    if "name" not in sensors.cells.columns:
        numbered = [f"{name} {index}" for index, name in enumerate(sensors.texts("variable"))]
        names = sensors.texts("sensor") if "sensor" in sensors.cells.columns else numbered
        sensors = replace(sensors, cells=sensors.cells.assign(name=names))
    sensors = replace(sensors, cells=sensors.cells.drop(columns="time", errors="ignore"))
    return sensors, rows.dropna().sort_values("time", kind="stable")


def read_series(
    seen: Observing,
    folder: Path,
    source: object,
    places: np.ndarray | None = None,
    end: float | None = None,
    whole: bool = False,
    warn: Warn = log.warning,
    forecast_to: float | None = None,
    start: float = 0.0,
) -> Series:
    """`places` (axis, sensor) and `end` are the case's own. With `whole`, the last time is the end itself."""
    sensors, rows, measured = _sensor_list(seen, folder, source, places), None, None
    if seen.is_measured:
        tables = [with_time_column(table) if sensors else table for table in _tables(seen, folder, sensors)]
        sensors, rows = named_rows(
            [_in_models_time(table, seen, end, warn) for table in tables], sensors, warn
        )
        rows = rows[rows.time >= seen.start].copy() if seen.start else rows
        if seen.noise:
            rows["sigma"] = seen.noise.sigma(rows.value.to_numpy())
        if (rows.time <= start).any() and not (seen.times or seen.interval or seen.window):
            warn(f"{source}: observations: readings at the time {start:g} or before are not used")
        times = _times(seen, start, end, np.unique(rows.time), whole, source)
    else:
        times = _times(seen, start, end, np.empty(0), whole, source) if end else np.zeros(1)  # nothing moves
    assert sensors
    fitted, times = times.size, np.append(times, _ahead(start, times, seen.interval, forecast_to, source))
    if rows is not None:
        measured = _averaged(rows_around(rows, start, times, seen.window), len(sensors.cells))
    names, variables = sensors.texts("name"), sensors.texts("variable")
    withheld = list(map(str, seen.withheld))
    if unknown := [name for name in withheld if name not in (*names, *variables)]:
        known = ", ".join(dict.fromkeys([*names, *variables]))
        raise InputError(
            f"{source}: observations.withheld: '{unknown[0]}' is no sensor's name or variable; known: {known}"
        )
    hidden = np.isin(names, withheld) | np.isin(variables, withheld)
    if hidden.all():
        raise InputError(f"{source}: observations.withheld: leaves no sensor to use")
    sensors = replace(sensors, cells=sensors.cells.drop(columns="time", errors="ignore"))
    return Series(sensors, names, hidden, times, rows, measured, seen.noise, seen.sampling, fitted, start)


def _sigma(sensors: Table) -> np.ndarray:
    return readings(replace(sensors, cells=sensors.cells.assign(value=0.0)))[1]


def _numbered_times(table: Table) -> np.ndarray:
    table.refuse(
        ~np.isfinite(times := table.numbers("time")), "time", "must be a number, counted from the start"
    )
    return times


def _from_columns(tables: list[Table], sensors: Table, warn: Warn) -> pd.DataFrame:
    """Each sensor's column is in one of the tables, or in several."""
    parts, names = [], column_names(sensors)
    present = np.array([np.isin(names, table.cells.columns) for table in tables])
    sensors.refuse(present.sum(axis=0) == 0, "name", f"heads no column of {tables[0].source}")
    for table, own in zip(tables, present, strict=True):
        if unlisted := ", ".join(unlisted_columns(table, sensors)):
            warn(f"{table.source}: these columns are not in {sensors.source}, and are not used: {unlisted}")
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
        if column in ("time", "value", "sigma"):
            continue
        numbers = pd.to_numeric(table.cells[column].astype(str).str.replace(",", "."), errors="coerce")
        # Any other column of numbers may be a coordinate by its own name, unless it counts the rows.
        is_place = numbers.notna().all() and numbers.duplicated().any()
        named = pd.Series([column]).str.fullmatch(PLACE_COLUMN)[0]
        if named or (is_place and not {"x", "y", "z"} & set(table.cells.columns)):
            keys[column] = numbers if numbers.notna().all() else table.cells[column]
    sensor = pd.DataFrame(keys).groupby(list(keys), sort=False, dropna=False).ngroup().to_numpy()
    rows = pd.DataFrame({"time": _numbered_times(table), "value": values, "sensor": sensor, "sigma": sigma})
    return table.where(~pd.Series(sensor).duplicated().to_numpy()), rows


def _times(
    schedule: Observing, start: float, end: float | None, measured: np.ndarray, whole: bool, source: object
) -> np.ndarray:
    if measured.size and not (schedule.end or schedule.times):
        end = min(end or np.inf, measured.max())
    end, interval = end or 0, schedule.interval or schedule.window
    if whole and not interval and np.sum(measured <= end) > MOST_WINDOWS:
        interval = (end - start) / USUAL_WINDOWS
    if schedule.times:
        times = np.array(schedule.times)
    elif interval:
        times = start + interval * np.arange(1, int((end - start) / interval + 1e-6) + 1)
        times = np.append(
            times, [end] * bool(whole and end > start and end > times.max(initial=start) + 1e-6 * interval)
        )
    else:
        times = measured[measured > start]
    times = np.array([float(f"{time:.12g}") for time in times if time <= end * (1 + 1e-9)])
    times = np.unique(times)
    if not times.size:
        raise InputError(
            f"{source}: observations: there is no time of analysis after {start:g} and up to {end:g}"
        )
    return times


def _ahead(
    start: float, times: np.ndarray, interval: float | None, end: float | None, source: object
) -> list[float]:
    """The forecast goes on at the analyses' pace."""
    if end is None:
        return []
    if end <= times[-1]:
        raise InputError(
            f"{source}: forecast_to: must be after the last analysis, at {times[-1]:g}; set observations.end"
        )
    interval = interval or float(np.median(np.diff(times, prepend=start)))
    steps = times[-1] + interval * np.arange(1, math.ceil((end - times[-1]) / interval - 1e-6))
    return [*(float(f"{time:.12g}") for time in steps), end]


def rows_around(
    rows: pd.DataFrame, start: float, times: np.ndarray, window: float | None
) -> list[pd.DataFrame]:
    """For each analysis, the readings at its time or in its window."""
    half = (window or 0) / 2
    slack = np.minimum(
        1e-9 * times if window else 1e-6 * (times - start), 0.1 * np.diff(times).min(initial=np.inf)
    )
    # A reading on the border of two windows belongs to the earlier one.
    firsts = np.searchsorted(rows.time, times - half + (slack if window else -slack))
    lasts = np.searchsorted(rows.time, times + half + slack)
    return [rows.iloc[first:last] for first, last in zip(firsts, lasts, strict=True)]


def _averaged(groups: list[pd.DataFrame], sensors: int) -> np.ndarray:
    """Values and sigmas. A window keeps the sigma, as a fast series' errors are seldom independent."""
    averages = np.full((2, len(groups), sensors), np.nan)
    for cycle, near in enumerate(groups):
        marked = is_marker(near.value.to_numpy())
        usual = near.value.mask(marked).groupby(near.sensor).transform("mean")
        means = near[~(marked & ((near.value - usual).abs() > 5 * near.sigma))].groupby("sensor").mean()
        averages[:, cycle, means.index] = means.value, means.sigma
    return averages
