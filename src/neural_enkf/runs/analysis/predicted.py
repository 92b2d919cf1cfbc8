"""One update from traces that the members' own solver wrote, for users who run their own cycle."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from neural_enkf.ensembles.datasets.forms import Form
from neural_enkf.ensembles.datasets.options import StateOptions
from neural_enkf.ensembles.datasets.times import TimeStamp
from neural_enkf.ensembles.formats.loading import LoadedEnsemble
from neural_enkf.ensembles.problem import Problem
from neural_enkf.errors import InputError, Warn
from neural_enkf.methods.building import encoder_of
from neural_enkf.methods.part_names import name_of_part
from neural_enkf.methods.smoothers.regression import blends_at, member_coordinates
from neural_enkf.methods.smoothers.trace_fit import TraceFit
from neural_enkf.runs.analysis.analyse import Measurements, Outcome, add_changes, problem_of, summary_of
from neural_enkf.runs.analysis.changes import Request, change_problem
from neural_enkf.runs.analysis.member_traces import Predicted, as_table, for_each_member, read_all_members
from neural_enkf.sensors.contradictions import placed_again, without_contradicted_laws
from neural_enkf.sensors.faults import faulty_readings
from neural_enkf.sensors.placement import Sensors
from neural_enkf.sensors.reader import StateReader
from neural_enkf.sensors.recording import MOST_ENTRIES, without_markers
from neural_enkf.sensors.schedule import TIME_TOLERANCE
from neural_enkf.sensors.screening import judge
from neural_enkf.sensors.series import named_rows
from neural_enkf.sensors.tables.clocks import time_factor, time_unit
from neural_enkf.sensors.tables.probe_files import Samples, samples_of
from neural_enkf.sensors.tables.sensor_columns import with_time_column
from neural_enkf.sensors.tables.table import Table
from neural_enkf.sensors.traces import JoinedSamples, Rows, TraceReadings

LATEST_END = 1.5  # samples, by which one member's traces may end before another's
MOST_DISAGREEMENT = (
    0.25  # between a trace's end and its state, as a variance over the members' and the noise's
)


class _Span(NamedTuple):
    """The time that all members' traces cover, and the longest of their usual steps."""

    start: float
    end: float
    step: float


def traces_in(paths: Sequence[Path]) -> Predicted:
    """Return the traces that the command's files hold: a table for each member, or one netCDF file of all."""
    return read_all_members(paths[0]) if len(paths) == 1 else paths


def analyse_traces(
    forecast: LoadedEnsemble,
    measurements: Measurements,
    predicted: Predicted,
    options: StateOptions,
    request: Request,
) -> Outcome:
    """Blend the members' states, as the readings within the time of their traces decide.

    Args:
        forecast: The members at the end of their traces.
        measurements: The table of readings.
        predicted: The members' traces.
        options: What the user has said about the state.
        request: The method, whose representation the blend is made in.
    """
    _check_request(measurements, request)
    sensors, rows = named_rows([measurements.table], measurements.sensors, request.warn)
    problem = problem_of(forecast, sensors, options, request)
    reader = StateReader(problem, sensors, request.warn)
    tables = _sound_members_tables(predicted, problem, sensors, forecast.source)
    samples = [samples_of([table], sensors, reader.units) for table in tables]
    rows = rows.assign(time=rows.time * _time_factor(measurements, tables[0], problem.time, request.warn))

    span = _common_span(samples, problem)
    rows = without_markers(_within(rows, span), sensors.texts("name"), request.warn)
    if rows.empty:
        raise InputError(
            f"{measurements.table.source}: has no reading after {span.start:g} and up to {span.end:g}, "
            "which the traces span"
        )
    edges = _averaging_edges(rows, span)
    written = TraceReadings.of(Rows.of(rows), len(sensors.cells), edges)
    readings = reader.converted_traces(written, request.correlation_length)
    single_sigma = readings.sigma * np.sqrt(readings.counts)
    readings = readings.without(reader.impossible(readings.values.T, single_sigma.T).T)
    fit = TraceFit(readings, *readings.predict(JoinedSamples.of(samples)))
    fit = fit.only(~faulty_readings(readings, fit.predicted, sensors.texts("name"), request.warn))
    _check_order(reader, samples, readings, request.warn)

    problem = without_contradicted_laws(problem, reader.sensors, fit.readings.values, fit.sigma, request.warn)
    blends = blends_at(fit.updated(member_coordinates(len(samples))))
    encoder = encoder_of(request.method)
    change = change_problem(
        problem, lambda ensemble: encoder.blend(ensemble, blends, request.context), request
    )

    used = int(readings.counts[fit.present].sum())
    unused = len(rows) - used
    summary = summary_of(
        problem, request, {"used": used, "missing": 0, "suspect": unused, "left out": unused, "repeated": 0}
    )
    if not request.method.reruns:
        summary.method = f"smoother's update, in the representation of {request.method_name}"
    summary.time = f"traces from {span.start:g} to {span.end:g}"
    if edges is not None:
        summary.time += f", averaged over {edges[1] - edges[0]:.3g}"
    add_changes(summary, problem, change, request.context.threads)
    if fit.present.any():
        summary.misfit = _misfit(fit, fit.predicted), _misfit(fit, np.tensordot(blends, fit.predicted, 1))
        judge(*summary.misfit, request.warn)
    last = _last_readings(reader, fit)
    if problem.state is not reader.problem.state:  # a bed or a wall was dropped
        last = placed_again(last, problem)
    return Outcome(
        problem.layout.dataset, change, summary, problem, last, np.zeros(len(last.table.cells), bool)
    )


def _check_request(measurements: Measurements, request: Request) -> None:
    """Refuse what cannot go with traces, and name each of the method's settings that has no effect."""
    method = request.method
    if measurements.operator or measurements.time is not None:
        raise InputError(
            "predicted: the traces decide which readings are used, so give no operator and no time"
        )
    if not method.changes_states or method.model_error:
        raise InputError(
            f"predicted: the method {request.method_name} cannot use traces; "
            "use smoother, with no model_error"
        )
    # The update from traces is always one step of the smoother's, whatever the method.
    unheeded = method.model_copy(update={"update": "smoother"}).unused_settings(with_network=True)
    if method.most_runs:
        unheeded.append("The setting most_runs has no effect, because no member is run again.")
    if not method.reruns:
        unheeded.insert(0, f"The smoother's update takes the place of update: {name_of_part(method.update)}.")
    if unheeded:
        request.warn(f"predicted: with the method {request.method_name}: {' '.join(unheeded)}")


def _sound_members_tables(predicted: Predicted, problem: Problem, sensors: Table, source: str) -> list[Table]:
    each = for_each_member(predicted)
    count = len(problem.members.names)
    if len(each) != count:
        raise InputError(f"predicted: has traces of {len(each)} members, and {source} has {count}")
    return [as_table(each[index], index, sensors) for index in problem.members.sound]


def _time_factor(measurements: Measurements, traces: Table, now: TimeStamp | None, warn: Warn) -> float:
    """Return the factor from the table's times to the traces'. Traces with no unit have the forecast's."""
    table = with_time_column(measurements.table) if measurements.sensors else measurements.table
    forecast_unit = now.units if now else ""
    factor = time_factor(table, time_unit(traces) or forecast_unit)
    if not factor and time_factor(table, "s") != 1:
        warn(
            f"{table.source}: its times are in {time_unit(table)}; the traces name no unit, "
            "and are taken to have the same"
        )
    return factor or 1.0


def _common_span(samples: list[Samples], problem: Problem) -> _Span:
    start = max(times[0] for times, _ in samples)
    ends = np.array([times[-1] for times, _ in samples])
    step = max(np.median(np.diff(times)) if times.size > 1 else 0 for times, _ in samples)
    if np.ptp(ends) > LATEST_END * step:
        shortest = problem.members.names[problem.members.sound[ends.argmin()]]
        raise InputError(
            f"predicted: the traces of member {shortest} end at {ends.min():g}, and others at {ends.max():g}"
        )
    return _Span(start, ends.min(), step)


def _within(rows: pd.DataFrame, span: _Span) -> pd.DataFrame:
    """Keep the readings in a span. One at its start was the last cycle's, unless the span is an instant."""
    rounding = TIME_TOLERANCE * abs(span.end)
    earliest = span.start + rounding
    if span.start == span.end:
        earliest -= 1
    return rows[(rows.time > earliest) & (rows.time <= span.end + rounding)]


def _averaging_edges(rows: pd.DataFrame, span: _Span) -> np.ndarray | None:
    """Return the times between which readings are averaged, or None if the traces resolve them all."""
    most = int(min(MOST_ENTRIES, (span.end - span.start) / span.step + 1e-6)) if span.step else 1
    if rows.time.nunique() <= most + 1:
        return None
    return np.linspace(span.start, span.end, most + 1)


def _check_order(reader: StateReader, samples: list[Samples], readings: TraceReadings, warn: Warn) -> None:
    """A member with another's traces would give a wrong analysis that looks sound."""
    sensors = reader.sensors
    of_states = sensors.converted(sensors.observations.operator(reader.problem.state.values), Form.written)
    of_traces = np.array([values[-1] for _, values in samples])
    largest_sigma = np.nan_to_num(np.fmax.reduce(readings.sigma, axis=1), nan=np.inf)
    scale = np.sqrt(of_states.var(axis=0) + largest_sigma**2)
    if np.mean(((of_traces - of_states) / scale) ** 2) > MOST_DISAGREEMENT:
        warn(
            "predicted: the traces do not end at what the members' states have at the sensors; "
            "check that they are in the members' order and units, unless the states are of another time"
        )


def _misfit(fit: TraceFit, predicted: np.ndarray) -> float:
    """Return the root-mean-square misfit, in sigmas, of the mean of traces (member, sensor, time)."""
    errors = fit.readings.values - predicted.mean(axis=0)
    sigma = np.hypot(fit.readings.sigma, fit.interpolation_error)
    return float(np.sqrt(np.mean((errors / sigma)[fit.present] ** 2)))


def _last_readings(reader: StateReader, fit: TraceFit) -> Sensors:
    """Return the sensors with their last entries, which a picture shows beside the states."""
    present = fit.present[:, -1]
    sigma = fit.readings.sigma[:, -1]
    sensors = reader.with_readings(reader.in_tables_units(fit.readings.values[:, -1]), sigma, present, False)
    return replace(sensors, observations=replace(sensors.observations, sigma=sigma[present]))
