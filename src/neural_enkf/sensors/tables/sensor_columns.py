"""Tables with a time column and a column per sensor, as loggers and OpenFOAM's probes write them."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from neural_enkf.ensembles.formats.limits import MOST_TABLE_BYTES
from neural_enkf.errors import InputError
from neural_enkf.sensors.tables.table import EMPTY, Table, column_name, name_and_unit, parse_table, read_table
from neural_enkf.support.text import read_text
from neural_enkf.support.units import conversion, without_gauge

TIME_COLUMN = re.compile(r"(t|time|timestamp|date|date.?time)(_s|_utc)?")
PROBE = re.compile(r"# *Probe +(\d+) +\(")


def read_observations(path: Path, sensors: Path | None) -> tuple[Table, Table | None]:
    """A table in either form, with its list of sensors if it has a column for each."""
    if sensors is None:
        return read_table(path), None
    listed = read_sensor_list(sensors)
    return read_columns(path, listed), listed


def read_sensor_list(path: Path) -> Table:
    return read_table(path, ("name", "variable", "sigma"), "it needs name,x[,y[,z]],variable,sigma")


def column_names(sensors: Table) -> list[str]:
    names = [column_name(name) for name in sensors.texts("name")]
    sensors.refuse(pd.Series(names).duplicated().to_numpy(), "name", "is given twice")
    if not names:
        raise InputError(f"{sensors.source}: lists no sensor")
    return names


def read_columns(
    path: Path, sensors: Table | None, header: list[str] | None = None, replaced: int = 1, some: bool = False
) -> Table:
    """A `header` takes the place of the file's first lines, and lets a row leave out its last cells.

    With `some`, the file need not have all of the sensors.
    """
    lines, names = read_text(path, MOST_TABLE_BYTES).split("\n"), column_names(sensors) if sensors else []
    if header:
        separator = next((mark for mark in "\t;," if mark in "".join(lines[replaced : replaced + 1])), " ")
        rows = (line + separator * len(header) for line in lines[replaced:])
        lines = [*[""] * (replaced - 1), separator.join(header), *rows]
        names = [name for name in map(column_name, header) if name in names] or list(map(column_name, header))
    elif PROBE.match(lines[0]):
        lines = _probes_as_columns(lines, names)
    elif some:
        words = set(re.split(r"[\s,;|#\"]+", "\n".join(lines[:100]).lower()))
        names = [name for name in names if name.split()[0] in words] or names
    table = parse_table(
        path, lines, names, f"each name in {sensors.source} must head a column" if sensors else ""
    )
    return table.without_line_of_units(list(table.cells.columns), most=3)


def _probes_as_columns(lines: list[str], names: list[str]) -> list[str]:
    """The probe 3 is the sensor whose name ends in that number. The lines keep their numbers."""
    by_number = {int(number[0]): name for name in names if (number := re.search(r"\d+$", name))}
    probes = [int(probe[1]) for line in lines if (probe := PROBE.match(line))]
    header = ";".join(["time", *(by_number.get(probe, str(probe)) for probe in probes)])
    rows = (
        "" if line.startswith("#") else ";".join(re.findall(r"\([^)]*\)|\S+", line)) for line in lines[1:]
    )
    return [header, *rows]


def with_time_column(table: Table) -> Table:
    found = [name for name in table.cells.columns if TIME_COLUMN.fullmatch(name_and_unit(name)[0])]
    if {"date", "time"} <= set(found):
        stamps = [
            f"{date} {time}" for date, time in zip(table.texts("date"), table.texts("time"), strict=True)
        ]
        table = replace(table, cells=table.cells.drop(columns="date").assign(time=stamps))
    elif found:
        table = table if "time" in found else table.renamed({found[0]: "time"})
    elif len(table.cells) > 1:
        raise InputError(f"{table.source}: has several rows, and no column named time")
    else:
        return table
    table.refuse(
        np.array([text.lower() in (*EMPTY, "nat") for text in table.texts("time")], bool), "time", "is empty"
    )
    return table


def with_headed_units(table: Table, sensors: Table, warn: Callable[[str], None]) -> tuple[Table, Table]:
    """A column's unit becomes its sensor's. If that has one already, the readings are converted to it."""
    names = column_names(sensors)
    table, units = table.named(names), sensors.row_units()
    for index, name in enumerate(names):
        if not (given := table.units.get(name)):
            continue
        units[index] = units[index] or given
        if (change := conversion(given, units[index])) and change != (1, 0):
            values = _readings(table, name, sensors.texts("variable")[index])
            table = replace(table, cells=table.cells.assign(**{name: change[0] * values + change[1]}))
        elif not change:
            text = f"{table.source}: {name} is in '{given}', but {sensors.place(index)} says '{units[index]}'"
            if conversion(without_gauge(given)[0], without_gauge(units[index])[0]):
                raise InputError(f"{text}; only one of them is a gauge pressure")
            warn(f"{text}; its numbers are taken to be in that")
    return table, replace(sensors, cells=sensors.cells.assign(**{sensors.unit_column: units})) if any(
        units
    ) else sensors


def unlisted_columns(table: Table, sensors: Table) -> list[str]:
    return [name for name in table.cells.columns if name and name not in (*column_names(sensors), "time")]


def as_rows(table: Table, sensors: Table) -> Table:
    """A row per reading, with its sensor's columns."""
    names, listed = column_names(sensors), sensors.cells.drop(columns=["value", "time"], errors="ignore")
    if sensors.decimal_comma:
        listed = listed.map(lambda cell: re.sub(r"^(\W?\d*),(\d)", r"\1.\2", str(cell)))
    values = readings_of(table, sensors)
    rows = listed.iloc[np.tile(np.arange(len(names)), len(table.cells))].assign(value=values.ravel())
    rows.index = pd.Index(
        [
            f"{line}, sensor {name} ({sensors.place(i)})"
            for line in table.cells.index
            for i, name in enumerate(sensors.texts("name"))
        ]
    )
    return Table(rows, table.source, table.row_word, units=sensors.units)


def readings_of(table: Table, sensors: Table) -> np.ndarray:
    """(row, sensor)"""
    pairs = zip(column_names(sensors), sensors.texts("variable"), strict=True)
    return np.transpose([_readings(table, name, variable) for name, variable in pairs])


def _readings(table: Table, name: str, variable: str) -> np.ndarray:
    """Of a vector such as (1 0 0), the component that the variable's name ends in."""
    if not any(cell.startswith("(") for cell in table.texts(name)):
        return table.numbers(name)
    suffix = re.search(r"([xyz012])\]?$", variable.lower())
    vectors = [cell.strip("()").split() for cell in table.texts(name)]
    if not suffix or any(len(vector) != 3 for vector in vectors):
        raise InputError(f"{table.place(0)}: {name} is a vector; name a component, such as {variable}[0]")
    cells = table.cells.assign(**{name: [vector["xyz012".index(suffix[1]) % 3] for vector in vectors]})
    return Table(cells, table.source, table.row_word).numbers(name)
