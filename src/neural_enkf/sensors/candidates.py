"""Candidates: places at which a sensor might be added.

The model is read there as at any sensor, but a candidate has no readings. In a run's list of sensors, the
candidates stand after the real sensors and before the arrivals.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from neural_enkf.errors import InputError
from neural_enkf.sensors.series import Series
from neural_enkf.sensors.settings import Observing, is_frame
from neural_enkf.sensors.tables.headings import column_name
from neural_enkf.sensors.tables.joining import joined_lists
from neural_enkf.sensors.tables.rows import listed_sigmas
from neural_enkf.sensors.tables.sensor_lists import instrument_columns, read_sensor_list
from neural_enkf.sensors.tables.table import Table


def with_candidates(series: Series, settings: Observing, folder: Path) -> Series:
    """Return a series with the case's candidates among its sensors, if it has any.

    Args:
        series: The case's sensors, times and readings.
        settings: The case's block `observations`.
        folder: The case's folder, from which paths start.
    """
    if settings.candidates is None:
        return series
    candidates = _read_candidates(settings, folder)
    _require_new_names(candidates, series.names)
    sigma = listed_sigmas(candidates)

    old_count = len(series.names)
    places = np.full(sigma.size, np.count_nonzero(~series.is_arrival))
    order = np.insert(np.arange(old_count), places, old_count + np.arange(sigma.size))
    sensors = joined_lists(series.sensors, candidates)
    sensors = replace(sensors, cells=sensors.cells.iloc[order])
    measured = None if series.measured is None else np.insert(series.measured, places, np.nan, axis=-1)
    return replace(
        series,
        sensors=sensors,
        names=sensors.texts("name"),
        withheld=np.insert(series.withheld, places, False),
        measured=measured,
        candidate_sigma=tuple(sigma.tolist()),
    )


def _read_candidates(settings: Observing, folder: Path) -> Table:
    if is_frame(settings.candidates):
        table = Table.of(settings.candidates, source="observations.candidates").with_row_units()
    else:
        table = read_sensor_list(folder / settings.candidates)
    if table.cells.empty:
        raise InputError(f"{table.source}: lists no candidate")
    for heading in instrument_columns(table).values():
        is_set = np.nan_to_num(table.numbers(heading)) != 0
        table.refuse(is_set, heading, "has no use for a candidate, which is ideal; allow for it in sigma")
        table = table.without_column(heading)
    table.column("variable")  # which a DataFrame may lack
    units = table.row_units()
    return table.without_column(table.unit_column).without_column("time").with_column("unit", units)


def _require_new_names(candidates: Table, sensor_names: list[str]) -> None:
    """A solver's traces are found by their sensors' names, whatever the case of their letters."""
    names = [column_name(name) for name in [*sensor_names, *candidates.texts("name")]]
    is_repeat = pd.Series(names).duplicated().to_numpy()[len(sensor_names) :]
    candidates.refuse(is_repeat, "name", "is given twice; each candidate needs one that no sensor has")
