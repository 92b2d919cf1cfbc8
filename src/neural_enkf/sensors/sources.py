"""The list of sensors and the tables of readings that a case names: files, DataFrames or public files."""

from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

from neural_enkf.errors import InputError, Warn
from neural_enkf.sensors.settings import Observing, is_frame
from neural_enkf.sensors.tables.clocks import rescaled, time_factor, time_unit
from neural_enkf.sensors.tables.column_files import read_columns
from neural_enkf.sensors.tables.dates import counted_from_first
from neural_enkf.sensors.tables.downloads import PublicFile, fetch
from neural_enkf.sensors.tables.parsing import read_table
from neural_enkf.sensors.tables.records import read_record
from neural_enkf.sensors.tables.sensor_columns import with_time_column
from neural_enkf.sensors.tables.sensor_lists import column_names, read_sensor_list
from neural_enkf.sensors.tables.table import Table

# A model that names no unit of time is in the table's, if the record then lasts from 1 to this many cycles.
MOST_PLAUSIBLE_CYCLES = 1000
# Otherwise it is in seconds, if the record then lasts for more than this many cycles.
FEWEST_CYCLES_IN_SECONDS = 0.5


def sensor_list(settings: Observing, folder: Path, source: object, places: np.ndarray | None) -> Table | None:
    """Return a case's list of sensors, or None if it has none, as each row of its table names a sensor.

    Args:
        settings: The case's block `observations`.
        folder: The case's folder, from which paths start.
        source: What messages call the case.
        places: The sensors' places (axis, sensor), if the case itself places them.
    """
    if places is not None:
        return _list_of_places(settings, source, places)
    if is_frame(settings.sensors):
        sensors = Table.of(settings.sensors, source="observations.sensors").with_row_units()
    elif settings.sensors:
        sensors = read_sensor_list(folder / settings.sensors, needs_variable=not settings.functions)
    else:
        return None

    if not sensors.has("variable") and settings.functions:
        needs_one = ~np.isin(sensors.texts("name"), list(settings.functions))
        sensors.refuse(needs_one, "name", "is not in observations.functions, and so needs a column variable")
        sensors = sensors.with_column("variable", "")
    return sensors


def _list_of_places(settings: Observing, source: object, places: np.ndarray) -> Table:
    """Return a list of sensors at these places. For the variable p, they are named p0, p1 and so on.

    A sensor for each of the case's functions follows them.
    """
    columns: dict[str, object] = {"name": [f"{settings.variable}{index}" for index in range(places.shape[1])]}
    for axis, coordinates in zip("xyz", places, strict=False):
        columns[axis] = coordinates
    columns["variable"] = settings.variable
    columns["sigma"] = 1.0  # every list needs one, but the case's noise takes its place
    if settings.instrument:
        columns |= settings.instrument.model_dump(exclude_none=True)
    cells = pd.DataFrame(columns)

    others = [name for name in settings.functions if name not in set(cells.name)]
    if others:
        of_functions = pd.DataFrame(columns | {"name": others} | dict.fromkeys("xyz"[: len(places)], np.nan))
        of_functions["variable"] = ""
        cells = pd.concat([cells, of_functions.drop(columns="place_std", errors="ignore")], ignore_index=True)
    return Table(cells, f"{source}: observations.sensors", "sensor")


def tables_of_readings(
    settings: Observing, folder: Path, sensors: Table | None, end: float | None, warn: Warn
) -> list[Table]:
    """Return a case's tables of readings, with their times in the model's unit.

    Args:
        settings: The case's block `observations`, which must name a table.
        folder: The case's folder, from which paths start.
        sensors: The list of sensors, if each has a column. None if each reading has a row.
        end: The time at which the case ends, if it names one.
        warn: Is told of lines that are left out, and of times, names and units that have to be inferred.
    """
    if is_frame(settings.table):
        tables = [_table_of_frame(settings.table)]
    elif isinstance(settings.table, str):
        tables = _tables_of_files([folder / settings.table], sensors, warn)
    elif isinstance(settings.table[0], str):
        tables = _tables_of_files([folder / name for name in settings.table], sensors, warn)
    else:
        tables = [_table_of_public_file(public, sensors) for public in settings.table]

    if sensors is not None:
        tables = [with_time_column(table) for table in tables]
    tables = counted_from_first(tables, sensors is not None, warn)
    if sensors is not None:
        # A long record's times are slow to read, so that is done once.
        tables = [table.with_column("time", table.numbers("time")) for table in tables]
    tables = [_in_models_time(table, settings, end, warn) for table in tables]
    if sensors is not None and "table.1" in settings.files:
        _refuse_overlaps(tables, sensors)
    return tables


def _table_of_frame(frame: pd.DataFrame) -> Table:
    """Make a table of a DataFrame. An index of dates, or with a name of its own, counts as a column."""
    if frame.index.name is None and frame.index.dtype.kind in "mM":
        frame = frame.rename_axis("time")
    if frame.index.name is not None and frame.index.name not in frame.columns:
        frame = frame.reset_index()
    return Table.of(frame, source="observations.table").with_row_units()


def _tables_of_files(paths: list[Path], sensors: Table | None, warn: Warn) -> list[Table]:
    """Read the local files of one record, in either form."""
    resolved = [path.resolve() for path in paths]
    for index, path in enumerate(resolved):
        if path in resolved[:index]:
            raise InputError(f"{paths[index]}: is listed twice in observations.table")
    if sensors is None:
        return [read_table(path) for path in paths]
    return read_record(paths, sensors, warn)


def _refuse_overlaps(tables: list[Table], sensors: Table) -> None:
    """Refuse a sensor that two files have at the same times. One file may go on where another ends."""
    for name, written in zip(column_names(sensors), sensors.texts("name"), strict=True):
        own = [table for table in tables if table.has(name)]
        own.sort(key=lambda table: table.numbers("time").min())
        for earlier, later in pairwise(own):
            start = later.numbers("time").min()
            end = min(earlier.numbers("time").max(), later.numbers("time").max())
            if start < earlier.numbers("time").max():
                raise InputError(
                    f"{earlier.source} and {later.source}: both have the sensor {written} from the time "
                    f"{start:g} to {end:g}; list only one of them, or give their channels different names"
                )


def _table_of_public_file(public: PublicFile, sensors: Table | None) -> Table:
    """Fetch a public file and read it, with the header and the times that the case may give it."""
    path = fetch(public)
    if public.columns:
        table = read_columns(path, sensors, public.columns, public.header_lines)
    elif sensors is None:
        table = read_table(path)
    else:
        table = read_columns(path, sensors)

    if public.sampling:
        times = public.sampling * np.arange(len(table.cells))
        table = table.with_column("time", times).without_unit("time")
    return table


def _in_models_time(table: Table, settings: Observing, end: float | None, warn: Warn) -> Table:
    """Return the table with its times in the model's unit.

    A model that names no unit is in the table's, unless the case's times make sense only in seconds.
    """
    to_model = time_factor(table, settings.time_unit or "")
    if to_model:
        return rescaled(table, to_model)
    to_seconds = time_factor(table, "s") or 1.0
    if to_seconds == 1:
        return table

    cycle_length = settings.interval or settings.window or end
    cycles = 1.0  # that the record lasts, if the model is in the table's unit
    if cycle_length:
        cycles = np.nanmax(table.numbers("time"), initial=0) / cycle_length
    plausible_as_written = 1 <= cycles < MOST_PLAUSIBLE_CYCLES
    plausible_in_seconds = cycles * to_seconds > FEWEST_CYCLES_IN_SECONDS
    in_seconds = plausible_in_seconds and not plausible_as_written

    guess = "seconds" if in_seconds else "the same"
    warn(
        f"{table.source}: its times are in {time_unit(table)}, and the model's are taken to be in "
        f"{guess}; observations.time_unit says which they are in"
    )
    return rescaled(table, to_seconds) if in_seconds else table
