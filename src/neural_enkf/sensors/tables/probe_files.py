"""The traces that a solver's own probes wrote. A *trace* is one sensor's values over time."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from neural_enkf.ensembles.formats.limits import MOST_TABLE_BYTES
from neural_enkf.errors import InputError
from neural_enkf.sensors.tables.column_files import read_columns
from neural_enkf.sensors.tables.openfoam import starts_with_probe, table_by_probe_place
from neural_enkf.sensors.tables.sensor_columns import readings_of, with_time_column
from neural_enkf.sensors.tables.sensor_lists import column_names, reads_point
from neural_enkf.sensors.tables.table import Table
from neural_enkf.support.text import read_text
from neural_enkf.support.units import conversion

Samples = tuple[np.ndarray, np.ndarray]  # times (time,), and values (time, sensor)

LARGEST_VALUE = 1e100  # no flow has a value of this size
# A trace may stop short of either end by this many of its own longest steps: one, and a little for rounding.
MOST_MISSING_STEPS = 1.001
PRINTED_TIME_ERROR = 1e-5  # the relative error of a time that is printed with six digits
LINE_ADVICE = (
    "for a line or a function, the solver must compute the value itself, and write it in a column with the "
    "sensor's name; or give no traces, and every sensor is read from the states"
)


def read_traces(paths: Sequence[Path], sensors: Table, units: Sequence[str] = ()) -> Samples:
    """Read the sensors' traces from a solver's files.

    Args:
        paths: The files. Each may hold some of the sensors, or some of the times.
        sensors: The list of sensors.
        units: The unit of each sensor's field, to which its trace is converted.
    """
    tables = [trace_table(path, sensors) for path in paths]
    return samples_of(tables, sensors, units)


def trace_table(path: Path, sensors: Table) -> Table:
    """Read one of a solver's files as a table, with a column for each of the listed sensors that it holds."""
    text = read_text(path, MOST_TABLE_BYTES)
    is_point = reads_point(sensors)  # a probe at a line's first end is not that line
    if not is_point.any() and starts_with_probe([text]):
        raise InputError(f"{path}: has only probes at points; {LINE_ADVICE}")
    table = table_by_probe_place(path, text, sensors.where(is_point)) if is_point.any() else None
    if table is not None:
        return table
    return read_columns(path, sensors, may_lack_sensors=True)


def samples_of(tables: Sequence[Table], sensors: Table, units: Sequence[str] = ()) -> Samples:
    """Join tables of traces into samples of every sensor, at every time that any of the tables has.

    Where a time is written twice, the later row holds. A trace is interpolated at the times that it lacks.

    Args:
        tables: Tables with a time column, and a column for each of some of the sensors.
        sensors: The list of sensors.
        units: The unit of each sensor's field, to which its trace is converted.
    """
    names = np.array(column_names(sensors))
    field_units = dict(zip(names, units, strict=False))
    parts = []
    for table in tables:
        table = with_time_column(table.named(names))
        present = np.isin(names, table.cells.columns)
        if present.any():
            parts.append(_traces_in(table, sensors.where(present), names[present], field_units))

    if parts:
        by_time = pd.concat(parts).groupby(level=0)
        joined = by_time.last().reindex(columns=names)
    else:
        joined = pd.DataFrame(columns=names)

    absent = joined.isna().all().to_numpy()
    if absent.any():
        sources = ", ".join(table.source for table in tables)
        name = sensors.texts("name")[absent.argmax()]
        if not reads_point(sensors)[absent.argmax()]:
            raise InputError(f"{sources}: has no trace of the sensor {name}; {LINE_ADVICE}")
        raise InputError(
            f"{sources}: has no trace of the sensor {name}; "
            "it needs a column with its name, or an OpenFOAM probe of its field at its place"
        )
    filled = joined.interpolate("index", limit_direction="both")
    return joined.index.to_numpy(float), filled.to_numpy(float)


def _traces_in(
    table: Table, sensors: Table, names: np.ndarray, field_units: Mapping[str, str]
) -> pd.DataFrame:
    """Return these sensors' traces from the columns of these names, by time and in the fields' units."""
    values = readings_of(table, sensors)
    times = table.numbers("time")
    table.refuse(~np.isfinite(times), "time", "must be a number")

    for index, name in enumerate(names):
        trace = values[:, index]
        is_plausible = np.abs(trace) < LARGEST_VALUE  # which NaN is not
        table.refuse(~is_plausible, name, "is no value of a flow")

        column_unit = table.units.get(name)
        field_unit = field_units.get(name)
        if column_unit and field_unit:
            change = conversion(column_unit, field_unit)
            if change is None:
                raise InputError(
                    f"{table.source}: {name} is in '{column_unit}', and its field in '{field_unit}'"
                )
            factor, offset = change
            values[:, index] = factor * trace + offset
    return pd.DataFrame(values, index=times, columns=names)


def why_not_covered(times: np.ndarray, start: float, end: float) -> str | None:
    """Say why samples at these times do not span the time from `start` to `end`, or return None if they do.

    A probe need not write at either end. The text goes on from a subject such as "its traces".
    """
    if not times.size:
        return "are empty"
    longest_step = min(np.diff(times).max(initial=0), (end - start) / 2)
    tolerance = MOST_MISSING_STEPS * longest_step + PRINTED_TIME_ERROR * abs(end)
    if times[0] <= start + tolerance and times[-1] >= end - tolerance:
        return None
    return f"run from {times[0]:g} to {times[-1]:g}, and not from {start:g} to {end:g}"
