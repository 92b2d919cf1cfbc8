"""The readings that go with a forecast: from a table, or drawn around the true run."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from neural_enkf.models.protocol import State, datasets_of
from neural_enkf.runs.arrival_timer import ArrivalTimer
from neural_enkf.runs.forecaster import Forecast, Forecaster
from neural_enkf.sensors.reader import Snapshot, StateReader
from neural_enkf.sensors.series import Readings
from neural_enkf.sensors.tables.probe_files import Samples
from neural_enkf.sensors.traces import JoinedSamples, TraceReadings


@dataclass(frozen=True)
class Measured:
    """What a cycle's members are compared with, in the fields' units.

    Attributes:
        values: Each sensor's reading at the cycle's end, with NaN in the gaps.
        sigma: Its standard deviation.
        traces: The readings all through the cycle, if the run follows traces.
        true_fields: The true run's fields as an ensemble of one, if there is such a run. They serve only
            the scores, and no method sees them.
    """

    values: np.ndarray
    sigma: np.ndarray
    traces: TraceReadings | None
    true_fields: Snapshot


class Observer:
    """Makes each cycle's readings, and reads the members' traces in the same way."""

    def __init__(self, forecaster: Forecaster) -> None:
        self.forecaster = forecaster
        self.experiment = forecaster.experiment
        self.plan = forecaster.plan
        arrivals = self.plan.series.arrivals
        self.timer = ArrivalTimer(forecaster, arrivals) if arrivals else None

    def measure(self, forecast: Forecast) -> tuple[Readings, Measured]:
        """Return the readings at the cycle's end in the table's units, and all that was measured in it."""
        reader = forecast.reader
        true_fields = self._true_fields(forecast)
        truth = forecast.members.truth
        true_values = None
        if truth:
            true_values = reader.in_tables_units(reader.read(true_fields, datasets_of([truth]))[0])
        written = self.plan.series.readings(forecast.cycle, self.experiment.seed, true_values)
        values = reader.in_fields_units(written.values)
        sigma = reader.sigma_in_fields_units(written.sigma)
        # A filter's analysis screens the readings that it uses. No one else looks at the others.
        unscreened = self.plan.series.withheld | self.experiment.method.reruns
        values[unscreened & self._impossible(forecast, values, sigma)] = np.nan
        traces = self._traces(forecast, written) if self.plan.recording else None
        if traces and self.timer:
            traces = self.timer.with_measured(forecast, traces)
        return written, Measured(values, sigma, traces, true_fields)

    def awaited(self, forecast: Forecast, traces: TraceReadings | None) -> Forecast:
        """Return the forecast with its members' times at any arrivals among the traces, for `predict`."""
        if traces and self.timer:
            return self.timer.awaited(forecast, traces)
        return forecast

    def predict(self, forecast: Forecast, traces: TraceReadings) -> tuple[np.ndarray, np.ndarray]:
        """Return what the members read along the traces (member, sensor, time), and the error of that."""
        members = forecast.members
        drawn = self.plan.drawn_values(members)
        parameters = [drawn[number] for number in members.numbers.tolist()]
        shown = self.shown(forecast.reader, members.states, parameters)
        predicted, error = traces.predict(
            shown._replace(values=forecast.reader.in_fields_units(shown.values))
        )
        if self.timer:
            self.timer.fill_in(forecast, traces, predicted, error)
        return predicted, error

    def shown(
        self, reader: StateReader, states: Sequence[State], parameters: list[dict[str, float]]
    ) -> JoinedSamples:
        """Return what the sensors' displays would show of some members, in the table's units."""
        samples = JoinedSamples.of([cast(Samples, state.samples) for state in states])
        samples = samples._replace(values=reader.in_tables_units(samples.values))
        return self.plan.instruments.shown(samples, parameters)

    def _true_fields(self, forecast: Forecast) -> Snapshot:
        truth = forecast.members.truth
        if truth is None:
            return {}
        plain_fields = self.forecaster.plain_fields([truth]) if forecast.plain_fields else None
        return plain_fields or forecast.reader.of_truth(truth.dataset)

    def _traces(self, forecast: Forecast, at_end: Readings) -> TraceReadings:
        plan = self.plan
        instruments = plan.instruments
        assert plan.recording
        true_samples = None
        if forecast.members.truth:
            shown = self.shown(forecast.reader, [forecast.members.truth], [plan.true_faults])
            true_samples = (shown.times, shown.values)
        # The readings at the end were made without the sensors' faults, so they fit only ideal ones.
        last = at_end if instruments.are_ideal else None
        written = plan.recording.window(forecast.cycle, true_samples, last, instruments)
        traces = forecast.reader.converted_traces(
            written, self.experiment.case.observations.correlation_length, plan.series.is_candidate
        )

        # A sensor's zero, drift or decay may carry a reading out of the flow's range too.
        allowance = traces.sigma.T * (np.sqrt(written.counts.T) + instruments.level_error / written.sigma.T)
        impossible = self._impossible(forecast, traces.values.T, allowance).T & traces.present
        for sensor in np.flatnonzero(impossible.any(axis=1)):
            self.forecaster.progress.warner(forecast.cycle)(
                f"the sensor {plan.series.names[sensor]} has readings that no flow like these could give; "
                "they are left out"
            )
        return traces.without(impossible)

    def _impossible(self, forecast: Forecast, values: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        """Mark the readings (..., sensor) that no flow like the forecast's could give."""
        if forecast.plain_fields is not None:
            if forecast.reader.are_ordinary(values, sigma, forecast.plain_fields):
                return np.zeros(values.shape, bool)
            forecast = self.forecaster.read(forecast.cycle, forecast.members, closely=True)
        return forecast.reader.impossible(values, sigma)
