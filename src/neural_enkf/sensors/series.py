"""A case's sensors, the times of its cycles, and what the sensors read at each."""

import logging
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from neural_enkf.errors import InputError, Warn
from neural_enkf.sensors.arrivals import Arrivals, read_arrivals, with_arrivals
from neural_enkf.sensors.averaging import INSTANT_TOLERANCE, averaged, rows_around
from neural_enkf.sensors.schedule import analysis_times, forecast_times, just_after, sampled_times
from neural_enkf.sensors.settings import Noise, Observing
from neural_enkf.sensors.sources import sensor_list, tables_of_readings
from neural_enkf.sensors.tables.clocks import without_superseded_rows
from neural_enkf.sensors.tables.gaps import without_gaps_in_rows
from neural_enkf.sensors.tables.rows import joined_rows, listed_sigmas, rows_from_columns, sensors_and_rows
from neural_enkf.sensors.tables.sensitivities import with_row_sensitivities
from neural_enkf.sensors.tables.sensor_columns import in_sensors_units, with_time_column
from neural_enkf.sensors.tables.table import Table
from neural_enkf.sensors.user_functions import with_functions
from neural_enkf.support.randomness import generator

log = logging.getLogger(__name__)


class Readings(NamedTuple):
    """What the sensors read at one time.

    Attributes:
        values: The readings (sensor,), with NaN for a sensor that has none.
        sigma: The standard deviations of their errors (sensor,).
    """

    values: np.ndarray
    sigma: np.ndarray


def drawn_readings(true: np.ndarray, sigma: np.ndarray, seed: int, cycle: int) -> Readings:
    """Return the readings of a twin experiment, which are the true values with Gaussian noise.

    Args:
        true: What the sensors would read of the true run (sensor,).
        sigma: The standard deviations of the noise (sensor,).
        seed: The run's seed.
        cycle: The cycle's number. Each cycle has noise of its own.
    """
    random = generator(seed, "observations", cycle)
    return Readings(random.normal(true, sigma), sigma)


@dataclass(frozen=True)
class Series:
    """A run's sensors, the times of its cycles, and its measurements if it has any.

    With no measurements the run is a *twin experiment*, whose readings are drawn from a true run. Readings
    are in the table's units, and times in the model's.

    Attributes:
        sensors: The list of sensors, with a row for each.
        names: The sensors' names.
        withheld: Which sensors are only scored, and never used (sensor,).
        times: The time at which each cycle ends (cycle,).
        rows: The time, sensor, value and sigma of every reading, in the order of time. None in a twin
            experiment.
        measured: The values and the sigmas at the cycles' ends (2, cycle, sensor), with NaN in the gaps.
            None in a twin experiment.
        noise: The rule that gives the sigmas, if the case has one in place of the sensors' own.
        sampling: The time between two readings along a twin experiment's traces, if it has traces.
        used_cycles: How many cycles' readings are used. The cycles after those are only forecast.
        start: The time at which the first cycle starts.
        arrivals: The times of arrival, if the case has any. Their sensors are the last in the list.
        candidate_sigma: The sigmas of any candidates for a new sensor, which stand before the arrivals.
    """

    sensors: Table
    names: list[str]
    withheld: np.ndarray
    times: np.ndarray
    rows: pd.DataFrame | None
    measured: np.ndarray | None
    noise: Noise | None
    sampling: float | None
    used_cycles: int
    start: float = 0.0
    arrivals: Arrivals | None = None
    candidate_sigma: tuple[float, ...] = ()

    @cached_property
    def is_arrival(self) -> np.ndarray:
        """Marks the sensors whose one reading is a time of arrival."""
        first_arrival = len(self.names) - len(self.arrivals or ())
        return np.arange(len(self.names)) >= first_arrival

    @cached_property
    def is_candidate(self) -> np.ndarray:
        """Marks the places at which the model is read although no sensor stands there."""
        first_candidate = np.count_nonzero(~self.is_arrival) - len(self.candidate_sigma)
        return (np.arange(len(self.names)) >= first_candidate) & ~self.is_arrival

    @cached_property
    def borders(self) -> np.ndarray:
        """The start and then each cycle's end, so that cycle n runs from borders[n - 1] to borders[n]."""
        borders = np.append(self.start, self.times)
        borders.flags.writeable = False  # every caller gets this one array
        return borders

    @property
    def reading_times(self) -> np.ndarray:
        """The distinct times, within the cycles, at which any sensor but an arrival's reads."""
        if self.rows is not None:
            times = np.unique(self.rows.time)
            return times[(times > self.start) & (times <= just_after(self.times[-1]))]
        if self.sampling:
            return sampled_times(self.start, self.times[-1], self.sampling)
        return self.times

    @cached_property
    def has_traces(self) -> bool:
        """Whether there are readings between the analyses."""
        if self.arrivals:
            return True
        if self.rows is None:
            return bool(self.sampling)
        in_run = (self.rows.time > self.start) & (self.rows.time < self.times[-1])
        reading_times = np.unique(self.rows.time[in_run])
        fractional_cycles = np.interp(reading_times, self.times, np.arange(self.times.size))
        nearest_analyses = self.times[fractional_cycles.round().astype(int)]
        gaps = np.abs(reading_times - nearest_analyses)
        return bool((gaps > INSTANT_TOLERANCE * (reading_times - self.start)).any())

    @cached_property
    def _listed_sigmas(self) -> np.ndarray:
        """The sigmas in the list of sensors (sensor,), which are too slow to parse in every cycle."""
        return listed_sigmas(self.sensors)

    def sigma_of(self, true: np.ndarray) -> np.ndarray:
        """Return the sigmas of readings of these true values (..., sensor), which broadcast against them."""
        if self.noise:
            return self.noise.sigma(true)
        return self._listed_sigmas.copy()

    def readings(self, cycle: int, seed: int, true: np.ndarray | None) -> Readings:
        """Return the readings at a cycle's end.

        Args:
            cycle: The cycle's number, counted from 1.
            seed: The run's seed, from which a twin experiment draws its noise.
            true: What the sensors would read of the true run (sensor,). Only a twin experiment needs it.
        """
        if self.measured is not None:
            values, sigma = self.measured[:, cycle - 1]
            return Readings(values, sigma)
        assert true is not None
        values, sigma = drawn_readings(true, self.sigma_of(true), seed, cycle)
        return Readings(np.where(self.is_arrival | self.is_candidate, np.nan, values), sigma)

    def at_analyses(self) -> "Series":
        """Return the series without the readings between the analyses."""
        if self.measured is None:
            return replace(self, sampling=None)
        cycles, sensors = np.nonzero(~np.isnan(self.measured[0]))
        values, sigma = self.measured[:, cycles, sensors]
        rows = pd.DataFrame({"time": self.times[cycles], "sensor": sensors, "value": values, "sigma": sigma})
        return replace(self, rows=rows)


def read_series(
    settings: Observing,
    folder: Path,
    source: object,
    places: np.ndarray | None = None,
    end: float | None = None,
    whole: bool = False,
    warn: Warn = log.warning,
    forecast_to: float | None = None,
    start: float = 0.0,
) -> Series:
    """Read a case's sensors and its measurements, and set the times of its cycles.

    Args:
        settings: The case's block `observations`.
        folder: The case's folder, from which paths start.
        source: What messages call the case.
        places: The sensors' places (axis, sensor), if the case itself places them.
        end: The time at which the case ends, if it names one.
        whole: Whether the run follows whole traces, so that its last analysis is at the end itself.
        warn: Is told of readings that are left out, and of units that have to be guessed.
        forecast_to: The time to run on to after the last analysis, if any.
        start: The time of the model's first state. The first cycle starts then too, unless the record's
            clock shows an earlier time when the flow starts.
    """
    sensors = sensor_list(settings, folder, source, places)
    arrivals = read_arrivals(settings, folder, warn)
    rows = None
    if settings.is_measured:
        sensors, rows = _read_measurements(settings, folder, sensors, end, warn)
    elif sensors is None:  # there are only arrivals
        rows = pd.DataFrame({"time": [], "sensor": np.empty(0, int), "value": [], "sigma": []})
    if arrivals:
        sensors = with_arrivals(sensors, arrivals)
    assert sensors is not None
    sensors = with_functions(sensors, settings, folder, source, warn)

    origin = start
    reading_times = np.empty(0) if rows is None else np.unique(rows.time)
    start = _first_border(settings, origin, reading_times, arrivals)
    times_come_from_table = not (settings.times or settings.interval or settings.window)
    if times_come_from_table and (reading_times <= start).any():
        warn(f"{source}: observations: readings at the time {start:g} or before are not used")
    if arrivals:
        reading_times = _with_last_arrival(reading_times, arrivals, start, end, source)

    if end is None and not reading_times.size:
        if settings.is_measured:
            raise InputError(f"{source}: observations.table: has no reading to use")
        analyses = np.zeros(1)  # nothing moves in such a case
    else:
        analyses = analysis_times(settings, start, end, reading_times, whole, source, origin)

    forecasts = forecast_times(start, analyses, settings.interval, forecast_to, source)
    times = np.append(analyses, forecasts)
    measured = None
    if rows is not None:
        groups = rows_around(rows, start, times, settings.window)
        measured = averaged(groups, sensors.texts("name"), warn)

    return Series(
        sensors=sensors.without_column("time"),
        names=sensors.texts("name"),
        withheld=_withheld_sensors(settings, sensors, source),
        times=times,
        rows=rows,
        measured=measured,
        noise=settings.noise,
        sampling=settings.sampling,
        used_cycles=analyses.size,
        start=start,
        arrivals=arrivals,
    )


def _first_border(
    settings: Observing, origin: float, reading_times: np.ndarray, arrivals: Arrivals | None
) -> float:
    """Return the time at which the first cycle starts.

    That is the `origin`, at which the model starts, unless the record has something to say of the flow
    before its own clock shows that time.
    """
    earliest = settings.earliest_time(origin)
    names_earlier_time = min(settings.times or [np.inf]) <= origin
    if arrivals or names_earlier_time:
        return earliest
    if not reading_times.size or reading_times[0] >= origin:
        return origin
    # A reading on a border belongs to the window before it.
    spacing = np.diff(reading_times).min(initial=origin - reading_times[0])
    return max(earliest, float(reading_times[0] - spacing))


def _with_last_arrival(
    reading_times: np.ndarray, arrivals: Arrivals, start: float, end: float | None, source: object
) -> np.ndarray:
    """Return the times of the readings, and then that of the last arrival up to the `end` if it is later."""
    if arrivals.times is None:
        if end is None:
            raise InputError(
                f"{source}: observations.end: is missing, and the arrivals have no times to tell it"
            )
        last = end
    else:
        cause = f"is not after the flow's start, at {start:g}; observations.clock shifts a record"
        if (arrivals.times <= start).any():
            place = arrivals.sensors.place(int(np.argmax(arrivals.times <= start)))
            raise InputError(f"{place}: its time {cause}")
        in_time = arrivals.times if end is None else arrivals.times[arrivals.times <= just_after(end)]
        last = in_time.max(initial=-np.inf)
    if last > reading_times.max(initial=start):
        return np.append(reading_times, last)
    return reading_times


def _read_measurements(
    settings: Observing, folder: Path, sensors: Table | None, end: float | None, warn: Warn
) -> tuple[Table, pd.DataFrame]:
    """Return the list of sensors and their readings, from the case's start on and with the case's noise."""
    tables = tables_of_readings(settings, folder, sensors, end, warn)
    sensors, rows = named_rows(tables, sensors, warn)
    if settings.start is not None:
        rows = rows[rows.time >= settings.start].copy()
    if settings.noise:
        rows["sigma"] = settings.noise.sigma(rows.value.to_numpy())
    return sensors, rows


def _withheld_sensors(settings: Observing, sensors: Table, source: object) -> np.ndarray:
    """Mark the sensors that the case withholds, by their names or by their variables."""
    names = sensors.texts("name")
    variables = sensors.texts("variable")
    known = dict.fromkeys([*names, *variables])
    entries = [str(entry) for entry in settings.withheld]
    for entry in entries:
        if entry not in known:
            raise InputError(
                f"{source}: observations.withheld: '{entry}' is no sensor's name or variable; "
                f"known: {', '.join(known)}"
            )

    withheld = np.isin(names, entries) | np.isin(variables, entries)
    if withheld.all():
        raise InputError(f"{source}: observations.withheld: leaves no sensor to use")
    return withheld


def named_rows(tables: list[Table], sensors: Table | None, warn: Warn) -> tuple[Table, pd.DataFrame]:
    """Turn tables of either form into a list of named sensors, and a row for each of their readings.

    Args:
        tables: The readings.
        sensors: The list of sensors, if each has a column. None if each reading has a row.
        warn: Is told of rows and columns that are left out, and of units that cannot be converted.

    Returns:
        The list of sensors, and the time, sensor, value and sigma of each reading, in the order of time.
    """
    prepared = []
    if sensors is None:
        for table in tables:
            table = without_superseded_rows(table, warn, per_row=True)
            prepared.append(with_row_sensitivities(without_gaps_in_rows(table, warn), warn))
        sensors, rows = sensors_and_rows(joined_rows(prepared))
    else:
        for table in tables:
            table = without_superseded_rows(with_time_column(table), warn, per_row=False)
            table, sensors = in_sensors_units(table, sensors, warn)
            prepared.append(table)
        rows = rows_from_columns(prepared, sensors, warn)

    sensors = _with_names(sensors).without_column("time")
    return sensors, rows.dropna().sort_values("time", kind="stable")


def _with_names(sensors: Table) -> Table:
    """Return the list with a column `name`: its own, or its column `sensor`, or names such as "p 0"."""
    if sensors.has("name"):
        return sensors
    variables = sensors.texts("variable")
    if sensors.has("sensor"):
        names = sensors.texts("sensor")
    else:
        names = [f"{variable} {index}" for index, variable in enumerate(variables)]
    return sensors.with_column("name", names)
