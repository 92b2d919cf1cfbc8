"""What a solver's own probes wrote: a time column and a column per sensor."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from neural_enkf.ensembles.formats.limits import MOST_TABLE_BYTES
from neural_enkf.errors import InputError
from neural_enkf.sensors.tables.sensor_columns import (
    column_names,
    read_columns,
    readings_of,
    with_time_column,
)
from neural_enkf.sensors.tables.table import Table
from neural_enkf.support.text import read_text
from neural_enkf.support.units import conversion

PLACED_PROBE = re.compile(r"^# *Probe +\d+ +\(([^)]*)\)(.*)", re.MULTILINE)
Samples = tuple[np.ndarray, np.ndarray]  # times, and values (time, sensor)


def read_traces(paths: Sequence[Path], sensors: Table, units: Sequence[str] = ()) -> Samples:
    """Several files may each hold some of the sensors, or some of the times."""
    return samples_of([trace_table(path, sensors) for path in paths], sensors, units)


def trace_table(path: Path, sensors: Table) -> Table:
    probes = PLACED_PROBE.findall(text := read_text(path, MOST_TABLE_BYTES))
    if not probes:
        return read_columns(path, sensors, some=True)
    # OpenFOAM numbers its probes, and names the file after the field. So a sensor is known by its place.
    axes = [axis for axis in "xyz" if axis in sensors.cells.columns]
    places = np.array([place.split() for place, _ in probes], float)[:, ["xyz".index(axis) for axis in axes]]
    wanted = np.transpose([sensors.numbers(axis) for axis in axes])
    gaps = np.abs(wanted[:, None] - places).max(axis=2)
    lines = [
        (number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()[:1] not in ("", "#")
    ]
    rows = [re.findall(r"\([^)]*\)|\S+", line) for _, line in lines]
    if short := [number for (number, _), row in zip(lines, rows, strict=True) if len(row) != 1 + len(probes)]:
        raise InputError(f"{path}, line {short[0]}: lacks a value for one of the {len(probes)} probes")
    columns = {"time": [row[0] for row in rows]}
    for name, variable, gap in zip(column_names(sensors), sensors.texts("variable"), gaps, strict=True):
        is_its_field = re.fullmatch(re.escape(path.name) + r"([_.:\[]?[xyz012]\]?)?", variable)
        if is_its_field and gap.min() <= 1e-4 * max(np.abs(places).max(), 1e-300):
            if "not found" in probes[gap.argmin()][1].lower():
                raise InputError(f"{path}: the probe of {name} is in no cell; move it inside the mesh")
            columns[name] = [row[1 + gap.argmin()] for row in rows]
    return Table(pd.DataFrame(columns, [number for number, _ in lines], dtype=object), str(path), "line")


def samples_of(tables: Sequence[Table], sensors: Table, units: Sequence[str] = ()) -> Samples:
    """Where a time is written twice, the later row holds. `units` are those of each sensor's field."""
    names, parts = np.array(column_names(sensors)), []
    for table in (with_time_column(table.named(names)) for table in tables):
        if (own := np.isin(names, table.cells.columns)).any():
            values = readings_of(table, sensors.where(own))
            table.refuse(~np.isfinite(times := table.numbers("time")), "time", "must be a number")
            for name, column in zip(names[own], values.T, strict=True):
                table.refuse(~(np.abs(column) < 1e100), name, "is no value of a flow")
                if (given := table.units.get(name)) and (
                    wanted := dict(zip(names, units, strict=False)).get(name)
                ):
                    if not (change := conversion(given, wanted)):
                        raise InputError(
                            f"{table.source}: {name} is in '{given}', and its field in '{wanted}'"
                        )
                    column[:] = change[0] * column + change[1]
            parts.append(pd.DataFrame(values, times, names[own]))
    joined = (
        pd.concat(parts).groupby(level=0).last().reindex(columns=names)
        if parts
        else pd.DataFrame(columns=names)
    )
    if (absent := joined.isna().all().to_numpy()).any():
        raise InputError(
            f"{', '.join(table.source for table in tables)}: has no trace of the sensor "
            f"{sensors.texts('name')[absent.argmax()]}; "
            "it needs a column with its name, or an OpenFOAM probe of its field at its place"
        )
    return joined.index.to_numpy(float), joined.interpolate("index", limit_direction="both").to_numpy(float)


def uncovered(times: np.ndarray, start: float, end: float) -> str | None:
    """Why these samples do not span that time, if they do not. A probe need not write at either end."""
    slack = 1.001 * min(np.diff(times).max(initial=0), (end - start) / 2) + 1e-5 * abs(end)
    if times.size and times[0] <= start + slack and times[-1] >= end - slack:
        return None
    return (
        f"run from {times[0]:g} to {times[-1]:g}, and not from {start:g} to {end:g}"
        if times.size
        else "are empty"
    )
