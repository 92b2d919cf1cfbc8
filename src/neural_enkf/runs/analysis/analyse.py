"""The one door to the filter: `analyse`, its command and every run's cycle come through here."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import xarray as xr

from neural_enkf.ensembles.datasets.options import StateOptions
from neural_enkf.ensembles.datasets.shared import volumes
from neural_enkf.ensembles.ensemble import Ensemble
from neural_enkf.ensembles.formats.conventions import physical
from neural_enkf.ensembles.formats.limits import MOST_OBSERVATIONS, refuse_over
from neural_enkf.ensembles.formats.loading import LoadedEnsemble
from neural_enkf.ensembles.problem import Problem
from neural_enkf.ensembles.streaming.arrays import column_map
from neural_enkf.ensembles.unanalysed import not_analysed, staleness, with_hint
from neural_enkf.errors import InputError, Warn
from neural_enkf.methods.building import filter_of
from neural_enkf.methods.filter import Analysis
from neural_enkf.methods.model_error import with_model_error
from neural_enkf.runs.analysis.changes import Change, Request, change_problem
from neural_enkf.runs.analysis.summary import Summary
from neural_enkf.sensors.correlation import redundancy
from neural_enkf.sensors.innovations import COLLAPSE_WARNING, has_collapsed
from neural_enkf.sensors.placement import Sensors, UserOperator, observed_by, require_ideal, sensors_of_rows
from neural_enkf.sensors.screening import judge, misfit, screen
from neural_enkf.sensors.tables.clocks import last_run
from neural_enkf.sensors.tables.sensor_columns import (
    as_rows,
    unlisted_columns,
    with_headed_units,
    with_time_column,
)
from neural_enkf.sensors.tables.table import Table
from neural_enkf.sensors.tables.times import rows_at


@dataclass(frozen=True)
class Measurements:
    table: Table
    sensors: Table | None = None  # if the table has a column for each
    time: object = None
    operator: UserOperator | None = None


@dataclass(frozen=True)
class Outcome:
    forecast: xr.Dataset  # with any model error
    change: Change
    summary: Summary
    problem: Problem
    sensors: Sensors
    left_out: np.ndarray  # of the sensors


def problem_of(
    forecast: LoadedEnsemble, places: Table | None, options: StateOptions, request: Request
) -> Problem:
    if places:
        require_ideal(places)
    return Problem(
        forecast,
        observed_by(places) if places else None,
        options,
        request.warn,
        threads=request.context.threads,
    )


def analyse_forecast(
    forecast: LoadedEnsemble, measurements: Measurements, options: StateOptions, request: Request
) -> Outcome:
    if request.method.reruns:
        raise InputError(f"method: {request.method_name} needs the members' traces; give them as predicted")
    places = None if measurements.operator else measurements.sensors or measurements.table
    problem = problem_of(forecast, places, options, request)
    table, now, time = _current_rows(measurements, problem, request.warn)
    refuse_over(MOST_OBSERVATIONS, int(now.sum()), "observations", table.source)
    sensors = sensors_of_rows(problem, table, now, measurements.operator, request.warn)
    outcome = analyse_problem(problem, sensors, request)
    outcome.summary.time = time
    outcome.summary.counts["missing"] = int(now.sum()) - sensors.observations.values.size
    return outcome


def analyse_problem(
    problem: Problem, sensors: Sensors, request: Request, extra: np.ndarray | None = None
) -> Outcome:
    """`extra` are further numbers (sound member, any) to update."""
    (_, method, context, warn, *_), state, forecast = request, problem.state, problem.layout.dataset
    doubt: Warn = (lambda text: None) if sensors.drawn else warn
    verdicts = screen(state, problem.bounds, sensors, doubt)
    observations = sensors.in_forms().where(~(verdicts.left_out | verdicts.repeated))
    counts = {name.replace("_", " "): int(rows.sum()) for name, rows in verdicts._asdict().items()}
    summary = summary_of(problem, request, {"used": observations.values.size, "missing": 0} | counts)

    def analyse(ensemble: Ensemble) -> Analysis:
        nonlocal forecast
        if method.model_error:
            ensemble = with_model_error(
                ensemble, [field.name for field in state.fields], method.model_error, context
            )
            if not problem.declared:
                problem.bounds.expect(ensemble.fields)
                problem.bounds.impose(ensemble.fields, True, warn)
            forecast = problem.dataset_with(ensemble.fields)
        if request.is_ahead:
            return Analysis.of(ensemble)
        if not (length := request.correlation_length):
            return filter_of(method).analyse(ensemble, observations, context)
        if observations.positions is None:
            raise InputError(
                "correlation_length: needs sensors with a place, and an operator of your own has none"
            )
        sigma = observations.sigma * redundancy(observations, state.geometry, length)
        return filter_of(method).analyse(ensemble, replace(observations, sigma=sigma), context)

    change = Change(forecast, state.values, extra=extra)
    if request.is_ahead:
        change = (
            change_problem(problem, analyse, request, extra, bool(method.model_error))
            if method.model_error
            else change
        )
    elif not observations.values.size and method.traces is False:
        warn(f"{sensors.table.source}: no usable observation, so the analysis equals the forecast")
    elif not state.varies.any():
        warn(f"{problem.layout.source}: the members are identical, so the analysis equals the forecast")
    elif method.update != "none":
        change = change_problem(problem, analyse, request, extra, bool(method.model_error))
    if change.analysis:
        _tell_of(change.analysis, problem, summary, warn)
    tell_changes(summary, problem, change, context.threads)
    if observations.values.size:
        summary.misfit = misfit(state.values, observations), misfit(change.fields, observations)
        if change.variables:
            judge(*summary.misfit, doubt)
    return Outcome(forecast, change, summary, problem, sensors, verdicts.left_out)


def summary_of(problem: Problem, request: Request, counts: dict[str, int]) -> Summary:
    state, bounds, members, options = problem.state, problem.bounds, problem.members, problem.options
    names, left = np.array([field.name for field in state.fields]), not_analysed(problem)
    stale = {name: cause for name in left if (cause := staleness(problem, name))}
    for cause in stale.values():
        request.warn(f"{problem.layout.source}: {cause}")
    asked = {*stale, *(problem.layout.grids if options.variables else ())}
    if unasked := ", ".join(with_hint(problem, name) for name in left if name not in asked):
        request.warn(
            f"{problem.layout.source}: these differ between the members, and are not analysed: {unasked}"
        )
    return Summary(
        method=request.method_name,
        axes=problem.layout.main.names,
        time=None,
        solids=int((~state.fluid).sum()),
        positive=names[bounds.positive].tolist(),
        never_negative=names[bounds.never_negative & ~bounds.positive & state.varies].tolist(),
        positive_by_rule=options.positive is None,
        skipped=[members.names[index] for index in sorted(members.failed)],
        counts=counts,
        not_analysed=[with_hint(problem, name) for name in left],
        oriented=[field.name for field in problem.oriented],
    )


def tell_changes(summary: Summary, problem: Problem, change: Change, threads: int) -> None:
    state, sound = problem.state, problem.members.sound
    for index in np.flatnonzero(state.varies):
        before, after = (_spread(fields[:, index], threads) for fields in (state.values, change.fields))
        summary.spread[state.fields[index].name] = before, after
    summary.kept, summary.totals = list(change.kept), _totals(problem, change.fields)
    for name, values in problem.parameters.values.items():
        updated = physical(change.dataset.variables[name]).ravel()
        summary.spread[name] = _spread(values[sound, None]), _spread(updated[sound, None])


def _totals(problem: Problem, analysis: np.ndarray) -> dict[str, tuple[float, float]]:
    """Of each field that is never negative, as shares: its change in all members, and the largest in one."""
    state, changes = problem.state, dict[str, tuple[float, float]]()
    if problem.declared or analysis is state.values:
        return changes
    sizes = cache(lambda site: next(volumes(site, problem.shared(site))))
    for index in np.flatnonzero(state.varies & problem.bounds.never_negative):
        field, nodes = state.fields[index], state.links[index].sources
        own = sizes(field.site)[nodes]
        before, after = (
            np.array([member @ own for member in fields[:, index]]) for fields in (state.values, analysis)
        )
        if before.min() > 0 and not (field.form and not field.form.is_depth):
            name = f"{field.name} above its bed" if field.form else field.name
            changes[name] = float(after.sum() / before.sum() - 1), float(max(after / before - 1, key=abs))
    return changes


def _current_rows(
    measurements: Measurements, problem: Problem, warn: Warn
) -> tuple[Table, np.ndarray, str | None]:
    """A table with a row per reading, which of its rows to use, and their time."""
    table, listed = measurements.table, measurements.sensors
    if listed and measurements.operator:
        raise InputError("sensors: has no use with an operator, whose table has a row per value")
    if listed:
        table, listed = with_headed_units(with_time_column(table), listed, warn)
    table = last_run(table, warn, per_row=not listed)
    now, time = rows_at(table, problem.time, measurements.time, warn)
    if listed:
        if unlisted := unlisted_columns(table, listed):
            warn(
                f"{table.source}: these columns are not in {listed.source}, and are not used: "
                f"{', '.join(unlisted)}"
            )
        table = as_rows(table.where(now), listed)
        now = np.ones(len(table.cells), bool)
    said = [f"{time} in the table"] * (time is not None) + [f"{problem.time} in the forecast"] * bool(
        problem.time
    )
    return table, now, ", ".join(said) or None


def _spread(values: np.ndarray, threads: int = 1) -> float:
    """Of (member, point)."""

    def squares(own: slice) -> float:
        differences = values[:, own] - values[0, own]
        differences -= differences.mean(axis=0)
        return float(np.einsum("mp,mp", differences, differences, dtype=float))

    return float(np.sqrt(sum(column_map(squares, values, threads)) / (values.size - values[0].size)))


def _tell_of(analysis: Analysis, problem: Problem, summary: Summary, warn: Warn) -> None:
    summary.radius = analysis.radius
    if has_collapsed(analysis.innovations):
        warn(COLLAPSE_WARNING)
    if fits := analysis.report.fits:
        member = problem.members.names[problem.members.sound[fits.losses.argmax()]]
        summary.worst_fit = (
            f"member {member}, loss {fits.losses.max():.2g} (target {fits.training.target:.2g})"
        )
        if missed := fits.missed.sum():
            warn(
                f"{missed} fits missed the loss target; the fields may have more detail than the network "
                "holds"
            )
