"""The one door to the filter: `analyse`, its command and every run's cycle come through here."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from neural_enkf.analyses.problem import Problem
from neural_enkf.analyses.screening import judge, misfit, screen
from neural_enkf.analyses.summary import Summary
from neural_enkf.datasets.options import StateOptions
from neural_enkf.datasets.sensors import Sensors, UserOperator, Warn
from neural_enkf.datasets.times import rows_at
from neural_enkf.errors import DivergenceError, InputError
from neural_enkf.files.conventions import physical
from neural_enkf.files.ensembles import Forecast
from neural_enkf.files.limits import Demand, check_memory
from neural_enkf.files.sensor_columns import as_rows, unlisted_columns, with_time_column
from neural_enkf.files.tables import Table
from neural_enkf.filters.analysis import Analysis, assimilate
from neural_enkf.filters.ensemble import Context
from neural_enkf.filters.innovations import COLLAPSE_WARNING, has_collapsed
from neural_enkf.filters.model_error import with_model_error
from neural_enkf.filters.representations import Report
from neural_enkf.filters.settings import Method
from neural_enkf.parallel import column_map, serial_blas


@dataclass(frozen=True)
class Measurements:
    table: Table
    sensors: Table | None = None  # if the table has a column for each
    time: object = None
    operator: UserOperator | None = None


class Request(NamedTuple):
    """How to analyse, and whom to tell of trouble."""

    method_name: str
    method: Method
    context: Context
    warn: Warn


@dataclass(frozen=True)
class Outcome:
    forecast: xr.Dataset  # with any model error
    dataset: xr.Dataset
    changed: list[str]  # its variables
    summary: Summary
    problem: Problem
    sensors: Sensors
    fields: np.ndarray  # the analysis of `problem.ensemble`
    left_out: np.ndarray  # of the sensors
    analysis: Analysis | None  # None if nothing was updated
    extra: np.ndarray | None
    floored: int  # values that were raised to a floor

    @property
    def report(self) -> Report:
        return self.analysis.report if self.analysis else Report()


def analyse_forecast(
    forecast: Forecast, measurements: Measurements, options: StateOptions, request: Request
) -> Outcome:
    places = None if measurements.operator else measurements.sensors or measurements.table
    copies = request.method.copies + (not forecast.disposable)
    check_memory(forecast.dataset, forecast.source, Demand(copies, options.analysed), loaded=True)
    problem = Problem(forecast, places, options, request.warn, threads=request.context.threads)
    table, now, time = _current_rows(measurements, problem, request.warn)
    sensors = problem.sensors(table, now, measurements.operator, request.warn)
    outcome = analyse_problem(problem, sensors, request)
    outcome.summary.time = time
    outcome.summary.counts["missing"] = int(now.sum()) - sensors.observations.values.size
    return outcome


def analyse_problem(
    problem: Problem, sensors: Sensors, request: Request, extra: np.ndarray | None = None
) -> Outcome:
    """`extra` are further numbers (sound member, any) to update."""
    method_name, method, context, warn = request
    options, source, table = problem.options, problem.layout.source, sensors.table
    state, bounds, members = problem.state, problem.bounds, problem.members
    doubt: Warn = (lambda text: None) if sensors.drawn else warn
    verdicts = screen(state, bounds, sensors, doubt)
    observations = sensors.observations.where(~(verdicts.left_out | verdicts.repeated))

    names = np.array([field.name for field in state.fields])
    counts = {"used": observations.values.size, "missing": 0}
    counts |= {name.replace("_", " "): int(rows.sum()) for name, rows in verdicts._asdict().items()}
    summary = Summary(
        method=method_name,
        axes=problem.layout.main.names,
        time=None,
        solids=int((~state.fluid).sum()),
        positive=names[bounds.positive].tolist(),
        never_negative=names[bounds.never_negative & ~bounds.positive & state.varies].tolist(),
        positive_by_rule=options.positive is None,
        skipped=[members.names[index] for index in sorted(members.failed)],
        counts=counts,
        not_analysed=problem.not_analysed(),
    )
    if unasked := [
        name for name in summary.not_analysed if not (options.variables and name in problem.layout.grids)
    ]:
        warn(f"{source}: these differ between the members, and are not analysed: {', '.join(unasked)}")

    dataset, fields, changed = problem.layout.dataset, state.values, list[str]()
    forecast, analysis, floored = dataset, None, 0
    if not observations.values.size:
        warn(f"{table.source}: no usable observation, so the analysis equals the forecast")
    elif not state.varies.any():
        warn(f"{source}: the members are identical, so the analysis equals the forecast")
    elif method.update != "none":
        columns = [part for part in (problem.ensemble.parameters, extra) if part is not None]
        ensemble = replace(problem.ensemble, parameters=np.hstack(columns) if columns else None)
        with serial_blas():
            if method.model_error:
                ensemble = with_model_error(ensemble, names.tolist(), method.model_error, context)
                if not problem.declared:
                    bounds.impose(ensemble.fields, True, warn)
                forecast = problem.dataset_with(ensemble.fields)
            analysis = assimilate(ensemble, observations, method, context)
        fields, report = analysis.fields, analysis.report
        if problem.declared:
            floored = problem.declared.impose(fields, method.floors)
        elif analysis.largest < np.finfo(np.float32).max:
            bounds.impose(fields, method.warp, warn)
        else:
            raise DivergenceError(f"the method {method_name} overflowed; nothing is written")
        dataset, changed = problem.dataset_with(fields, problem.disposable), problem.changing
        if report.parameters is not None:
            own, extra = np.split(report.parameters, [len(problem.parameters.variables)], axis=1)
            dataset = dataset.assign(problem.parameters.updated(own))
            changed += problem.parameters.variables
        _tell_of(analysis, problem, summary, warn)

    for index in np.flatnonzero(state.varies):
        summary.spread[names[index]] = (
            _spread(state.values[:, index], context.threads),
            _spread(fields[:, index], context.threads),
        )
    for name, values in problem.parameters.values.items():
        after = physical(dataset.variables[name]).ravel()
        summary.spread[name] = _spread(values[members.sound, None]), _spread(after[members.sound, None])
    if observations.values.size:
        summary.misfit = misfit(state.values, observations), misfit(fields, observations)
        if changed:
            judge(*summary.misfit, doubt)
    return Outcome(
        forecast,
        dataset,
        changed,
        summary,
        problem,
        sensors,
        fields,
        verdicts.left_out,
        analysis,
        extra,
        floored,
    )


def _current_rows(
    measurements: Measurements, problem: Problem, warn: Warn
) -> tuple[Table, np.ndarray, str | None]:
    """A table with a row per reading, which of its rows to use, and their time."""
    table, listed = measurements.table, measurements.sensors
    if listed and measurements.operator:
        raise InputError("sensors: has no use with an operator, whose table has a row per value")
    table = with_time_column(table) if listed else table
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
