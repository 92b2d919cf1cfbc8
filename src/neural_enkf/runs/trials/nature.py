"""Nature: what makes a trial's truth and its readings. It is the case itself, or another case."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from neural_enkf.errors import InputError
from neural_enkf.runs.cases.experiment import Experiment
from neural_enkf.runs.plain_run import PlainRun, Sensed
from neural_enkf.sensors.averaging import averaged, rows_around
from neural_enkf.sensors.correlation import correlated_noise
from neural_enkf.sensors.instruments import CLOCK, Instruments
from neural_enkf.sensors.places import UncertainPlaces
from neural_enkf.sensors.reader import StateReader
from neural_enkf.sensors.schedule import analysis_times, forecast_times
from neural_enkf.sensors.series import Series
from neural_enkf.support.randomness import generator
from neural_enkf.support.units import conversion, without_gauge

log = logging.getLogger(__name__)


class Nature:
    """Draws truths, and makes the readings that a case's sensors would give of them.

    The readings are taken at the case's own times, and with the same gaps. No value of the case's table is
    used.

    Args:
        experiment: The case that is to be tried, with its method.
        maker: The case whose model and sensors make the readings. It may be the same.

    Attributes:
        series: The sensors and the times of the case that is tried.
        makers_series: The same times, with the maker's sensors.
    """

    def __init__(self, experiment: Experiment, maker: Experiment) -> None:
        self.experiment = experiment
        self.maker = maker
        self.series = experiment.series()
        self._rows = _rows_to_fill(experiment, self.series)
        self.makers_series = self.series
        if maker is not experiment:
            self.makers_series = _with_sensors_of(maker, self.series)
            if experiment.case.gives_traces and not maker.case.gives_traces and self.series.has_traces:
                raise InputError(
                    f"{maker.place}: its model gives no traces, and the case's readings need them"
                )

    def plain_run(self, folder: Path | None, seed: int) -> PlainRun:
        """Return the maker's model with its sensors, ready to run. `seed` is for a solver's own draws."""
        return PlainRun(self.maker.model_copy(update={"seed": seed}), folder, self.makers_series)

    def truth(self, plain_run: PlainRun, seed: int, number: int) -> dict[str, float]:
        """Draw the value of every parameter of the maker, for the trial of this number.

        Each parameter has a random stream of its own. So two makers with the same prior meet the same truths.
        """
        values = plain_run.usual_values
        for name, gaussian in plain_run.plan.prior.gaussians.items():
            values[name] = gaussian.draw(number, generator(seed, f"true {name}", member=number))
        return values

    def readings(self, plain_run: PlainRun, truth: Mapping[str, float], seed: int) -> Series:
        """Run the truth, and return the case's series with what the sensors showed, noise and all.

        Raises:
            SolverError: The maker's model has failed.
        """
        sensed = plain_run.sensed(truth)
        rows = self._noisy_rows(sensed, plain_run.plan.instruments, seed)
        series = replace(self.series, rows=rows, sampling=None)
        if series.arrivals:
            series = self._with_arrivals(series, sensed.arrival_times, seed)
        groups = rows_around(rows, series.start, series.times, self.experiment.case.observations.window)
        return replace(series, measured=averaged(groups, series.names, log.warning))

    def _noisy_rows(self, sensed: Sensed, instruments: Instruments, seed: int) -> pd.DataFrame:
        times, time_index = np.unique(self._rows.time, return_inverse=True)
        sensors = self._rows.sensor.to_numpy()
        reader = sensed.reader
        traces = np.transpose([sensed.at(times, sensor) for sensor in range(len(self.series.names))])
        clean = reader.in_tables_units(traces)

        sigma = np.broadcast_to(self.makers_series.sigma_of(clean), clean.shape).copy()
        if self.maker is self.experiment and not self.series.noise:
            sigma[time_index, sensors] = self._rows.sigma  # a table may give each reading its own
        noise = generator(seed, "trial's noise").standard_normal(clean.shape)
        length = self.maker.case.observations.correlation_length
        if length:
            noise = correlated_noise(
                noise, reader.sensors.observations, reader.problem.state.geometry, length
            )
        shown = (clean + sigma * noise).clip(instruments.low, instruments.high)

        if self.maker is not self.experiment:  # its sensors may have other units
            cases_reader = StateReader(reader.problem, self.series.sensors)
            self._require_same_variables(reader, cases_reader)
            shown = cases_reader.in_tables_units(reader.in_fields_units(shown))
        rows = self._rows.assign(value=shown[time_index, sensors])
        if self.series.noise:
            rows["sigma"] = self.series.noise.sigma(rows.value.to_numpy())
        return rows

    def _require_same_variables(self, makers: StateReader, cases: StateReader) -> None:
        """Refuse a sensor that reads another variable in nature, whose values would pass for the case's."""
        for name, given, wanted in zip(self.series.names, makers.observed, cases.observed, strict=True):
            if given != wanted:
                raise InputError(
                    f"{self.maker.place}: observations: the sensor {name} reads {given}, and the case's "
                    f"sensor of that name reads {wanted}"
                )

    def _with_arrivals(self, series: Series, true_times: np.ndarray, seed: int) -> Series:
        """Return the series with these arrivals. One that never came is infinitely late, and is not used."""
        assert series.arrivals and self.makers_series.arrivals
        noisy = generator(seed, "trial's arrivals").normal(true_times, self.makers_series.arrivals.sigma)
        noisy = np.maximum(noisy, series.start + series.arrivals.sigma / 100)  # none is before the start
        times = np.where(np.isnan(noisy), np.inf, noisy)
        series = replace(series, arrivals=replace(series.arrivals, times=times))

        case = self.experiment.case
        if case.end is not None or np.isinf(times).all():
            return series
        # The case runs until its last reading or arrival, and that is now at another time.
        assert series.rows is not None
        measured = np.unique(series.rows.time)
        last_arrival = times[np.isfinite(times)].max()
        if last_arrival > measured.max(initial=-np.inf):
            measured = np.append(measured, last_arrival)
        settings = case.observations
        place = self.experiment.place
        analyses = analysis_times(settings, series.start, None, measured, True, place, case.start_time)
        forecasts = forecast_times(series.start, analyses, settings.interval, case.forecast_to, place)
        return replace(series, times=np.append(analyses, forecasts), used_cycles=analyses.size)


def true_value(name: str, truth: Mapping[str, float], makers: Instruments, cases: Instruments) -> float:
    """Return the true value of a parameter that the case estimates, or NaN if nature has no such thing.

    Args:
        name: The parameter's name.
        truth: The values of the maker's parameters.
        makers: The maker's instruments. They lack the parameter of a fault that they do not have.
        cases: The instruments of the case that is tried.
    """
    if name not in cases.priors:
        return truth.get(name, np.nan)
    if name == CLOCK:
        return makers.offset(truth)
    if name in cases.places.cells:
        return _true_place(name, truth, makers.places, cases.places)
    ideal, _ = cases.priors[name]
    if name not in truth or name.startswith("gain_"):
        return truth.get(name, ideal)

    # A zero or a drift is in its sensor's unit, and nature's sensor may have another.
    sensor = cases.owners[name]
    makers_unit, _ = without_gauge(makers.places.sensors.row_units()[sensor])
    cases_unit, _ = without_gauge(cases.places.sensors.row_units()[sensor])
    return truth[name] * _factor(makers_unit, cases_unit)


def _true_place(
    name: str, truth: Mapping[str, float], makers: UncertainPlaces, cases: UncertainPlaces
) -> float:
    """Return where nature's sensor is along the axis of a parameter of place, in that parameter's unit."""
    index, sensor = cases.cells[name]
    axis = cases.axes[index]
    if not makers.sensors.has(axis):
        return np.nan
    place = truth.get(name, float(makers.sensors.numbers(axis)[sensor]))
    return place * _factor(makers.sensors.units.get(axis) or "m", cases.sensors.units.get(axis) or "m")


def _factor(given: str, wanted: str) -> float:
    """Return the factor from one unit to another, or NaN if it is not known."""
    change = conversion(given, wanted)
    return np.nan if change is None else change[0]


def _rows_to_fill(experiment: Experiment, series: Series) -> pd.DataFrame:
    """Return the time, the sensor and the sigma of each reading that the case has, or would draw."""
    if series.rows is not None:
        return series.rows.reset_index(drop=True)
    is_traced = experiment.follows_traces(series) and experiment.case.gives_traces
    times = series.reading_times if is_traced else series.times
    sensors = np.flatnonzero(~series.is_arrival)
    sigma = series.sigma_of(np.zeros(len(series.names)))
    rows = pd.DataFrame({"time": times.repeat(sensors.size), "sensor": np.tile(sensors, times.size)})
    return rows.assign(value=np.nan, sigma=sigma[rows.sensor])


def _with_sensors_of(maker: Experiment, series: Series) -> Series:
    """Return a case's series with the maker's sensors of the same names in the place of its own."""
    own = maker.along_traces().series()
    order = np.arange(len(series.names))
    if own.names != series.names:
        missing = [name for name in series.names if name not in own.names]
        if missing:
            raise InputError(
                f"{maker.place}: observations: has no sensor named {', '.join(missing)}, and the case reads "
                f"that; it has {', '.join(own.names)}"
            )
        order = np.array([own.names.index(name) for name in series.names])
    if (own.is_arrival[order] != series.is_arrival).any():
        raise InputError(f"{maker.place}: observations.arrivals: must have the names of the case's arrivals")

    arrivals = None
    if series.arrivals and own.arrivals:
        rows = order[series.is_arrival] - np.count_nonzero(~own.is_arrival)
        arrivals = replace(
            series.arrivals, thresholds=own.arrivals.thresholds[rows], sigma=own.arrivals.sigma[rows]
        )
    sensors = replace(own.sensors, cells=own.sensors.cells.iloc[order])
    return replace(series, sensors=sensors, noise=own.noise, arrivals=arrivals)
