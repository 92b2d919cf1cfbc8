"""One analysis by a filter. `neural_enkf.analyse`, its command and every cycle of a run come through here."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from neural_enkf.ensembles.datasets.options import StateOptions
from neural_enkf.ensembles.ensemble import Ensemble
from neural_enkf.ensembles.formats.conventions import physical
from neural_enkf.ensembles.formats.limits import MOST_OBSERVATIONS, refuse_over
from neural_enkf.ensembles.formats.loading import LoadedEnsemble
from neural_enkf.ensembles.problem import Problem
from neural_enkf.ensembles.unanalysed import not_analysed, staleness, with_hint
from neural_enkf.errors import InputError, Warn
from neural_enkf.methods.building import filter_of
from neural_enkf.methods.filter import Analysis
from neural_enkf.methods.model_error import with_model_error
from neural_enkf.runs.analysis.changes import Change, Request, change_problem
from neural_enkf.runs.analysis.summary import Summary, changes_of_totals, spread_of
from neural_enkf.sensors.contradictions import placed_again, without_contradicted_laws
from neural_enkf.sensors.correlation import redundancy
from neural_enkf.sensors.innovations import COLLAPSE_WARNING, has_collapsed
from neural_enkf.sensors.observations import Observations
from neural_enkf.sensors.placement import Sensors, UserOperator, observed_by, require_ideal, sensors_of_rows
from neural_enkf.sensors.screening import judge, misfit, screen
from neural_enkf.sensors.tables.clocks import without_superseded_rows
from neural_enkf.sensors.tables.sensitivities import with_row_sensitivities
from neural_enkf.sensors.tables.sensor_columns import (
    as_rows,
    in_sensors_units,
    unlisted_columns,
    with_time_column,
)
from neural_enkf.sensors.tables.table import Table
from neural_enkf.sensors.tables.times import rows_at


@dataclass(frozen=True)
class Measurements:
    """The observations as the user gave them.

    Attributes:
        table: The readings, with a row for each, or with a column for each sensor.
        sensors: The sensors' names and places, if the table has a column for each.
        time: Which of the table's times to use. With None, it is the only one, or the forecast's.
        operator: The user's function from a member to the table's values, in place of sensors.
    """

    table: Table
    sensors: Table | None = None
    time: object = None
    operator: UserOperator | None = None


@dataclass(frozen=True)
class Outcome:
    """An analysis, with all that a record or a picture of it needs.

    Attributes:
        forecast: The members before the update, with any model error.
        change: The members after it.
        summary: What was decided and done.
        problem: The forecast as it was analysed, without the laws that the readings contradicted.
        sensors: The sensors, placed in that problem's state.
        left_out: Per sensor, whether no flow like these could give its reading.
    """

    forecast: xr.Dataset
    change: Change
    summary: Summary
    problem: Problem
    sensors: Sensors
    left_out: np.ndarray


def problem_of(
    forecast: LoadedEnsemble, places: Table | None, options: StateOptions, request: Request
) -> Problem:
    """Return a user's forecast, ready for one analysis.

    Args:
        forecast: The members.
        places: The table with the sensors' places and variables, or None with an operator of the user's.
        options: What the user said about the state.
        request: Gives the threads, and whom to warn.
    """
    observed = None
    if places:
        require_ideal(places)
        observed = observed_by(places)
    return Problem(forecast, observed, options, request.warn, threads=request.context.threads)


def analyse_forecast(
    forecast: LoadedEnsemble, measurements: Measurements, options: StateOptions, request: Request
) -> Outcome:
    """Update a user's forecast with the readings of one time.

    Args:
        forecast: The members.
        measurements: The user's tables.
        options: What the user said about the state.
        request: The method, and whom to warn.
    """
    if request.method.reruns:
        raise InputError(f"method: {request.method_name} needs the members' traces; give them as predicted")
    for sentence in request.method.unused_settings(with_network=True):
        request.warn(f"{request.method_name}: {sentence}")
    places = None
    if not measurements.operator:
        places = measurements.sensors or measurements.table
    problem = problem_of(forecast, places, options, request)

    table, is_current, time = _current_rows(measurements, problem, request.warn)
    row_count = int(is_current.sum())
    refuse_over(MOST_OBSERVATIONS, row_count, "observations", table.source)
    sensors = sensors_of_rows(problem, table, is_current, measurements.operator, request.warn)

    outcome = analyse_problem(problem, sensors, request)
    outcome.summary.time = time
    outcome.summary.counts["missing"] = row_count - sensors.observations.values.size
    return outcome


def analyse_problem(
    problem: Problem, sensors: Sensors, request: Request, extra: np.ndarray | None = None
) -> Outcome:
    """Screen the readings, drop the guessed laws that they contradict, and update the members.

    Args:
        problem: The forecast.
        sensors: The sensors, placed in its state, with their readings.
        request: The method, and whom to warn.
        extra: Further numbers to update as constants, (sound member, number).
    """
    method = request.method
    # The readings of a twin experiment are right by construction, so nobody need check them.
    warn_of_readings = _ignore if sensors.drawn else request.warn
    verdicts = screen(problem.state, problem.bounds, sensors, warn_of_readings)
    is_used = ~(verdicts.left_out | verdicts.repeated)

    obstacle = None if request.is_ahead else _why_nothing_can_change(problem, sensors, is_used, request)
    updates = method.assimilates and not request.is_ahead and not obstacle
    sigma = sensors.observations.sigma.copy()
    if updates:
        sigma[is_used] = _sigma_if_independent(problem, sensors.observations.where(is_used), request)
        problem, sensors = _heed_readings(problem, sensors, is_used, sigma, request)
    observations = sensors.in_forms().where(is_used)

    counts = {
        "used": observations.values.size,
        "missing": 0,
        "suspect": int(verdicts.suspect.sum()),
        "left out": int(verdicts.left_out.sum()),
        "repeated": int(verdicts.repeated.sum()),
    }
    summary = summary_of(problem, request, counts)
    if obstacle:
        request.warn(f"{obstacle}, so the analysis equals the forecast")

    forecast = problem.layout.dataset
    change = Change(forecast, problem.state.values, extra=extra)
    if updates:
        forecast, change = _disturb_and_update(
            problem, replace(observations, sigma=sigma[is_used]), request, extra
        )
    elif request.is_ahead and method.model_error:
        forecast, change = _disturb_and_update(problem, None, request, extra)

    if change.analysis:
        _tell_of_method(summary, problem, change.analysis, request.warn)
    add_changes(summary, problem, change, request.context.threads)
    if observations.values.size:
        summary.misfit = misfit(problem.state.values, observations), misfit(change.fields, observations)
        if change.variables:
            judge(*summary.misfit, warn_of_readings)
    return Outcome(forecast, change, summary, problem, sensors, verdicts.left_out)


def _ignore(text: str) -> None:
    pass


def _why_nothing_can_change(
    problem: Problem, sensors: Sensors, is_used: np.ndarray, request: Request
) -> str | None:
    if not is_used.any() and request.method.traces is False:
        return f"{sensors.table.source}: no usable observation"
    if not problem.state.varies.any():
        return f"{problem.layout.source}: the members are identical"
    return None


def _sigma_if_independent(problem: Problem, observations: Observations, request: Request) -> np.ndarray:
    """Return the sigmas of independent errors that count for as much as the correlated ones do."""
    if not request.correlation_length:
        return observations.sigma
    if observations.positions is None:
        raise InputError(
            "correlation_length: needs sensors with a place, and an operator of your own has none"
        )
    return observations.sigma * redundancy(observations, problem.state.geometry, request.correlation_length)


def _heed_readings(
    problem: Problem, sensors: Sensors, is_used: np.ndarray, sigma: np.ndarray, request: Request
) -> tuple[Problem, Sensors]:
    """Return the problem without the guessed laws that the used readings contradict, and its sensors."""
    values = np.where(is_used, sensors.observations.values, np.nan)
    disturbed = bool(request.method.model_error)
    freed = without_contradicted_laws(problem, sensors, values, sigma, request.warn, disturbed)
    if freed.state is not problem.state:
        sensors = placed_again(sensors, freed)
    return freed, sensors


def _disturb_and_update(
    problem: Problem, observations: Observations | None, request: Request, extra: np.ndarray | None
) -> tuple[xr.Dataset, Change]:
    """Add the method's model error, if any, and update with the observations, if any.

    Returns the forecast with that model error, and the change.
    """
    method = request.method
    forecast = problem.layout.dataset

    def analyse(ensemble: Ensemble) -> Analysis:
        nonlocal forecast
        if method.model_error:
            names = [field.name for field in problem.state.fields]
            ensemble = with_model_error(ensemble, names, method.model_error, request.context)
            if not problem.declared:
                problem.bounds.expect(ensemble.fields)
                problem.bounds.impose(ensemble.fields, warped=True, warn=request.warn)
            own_totals = request.kept_totals(problem)
            laws = problem.laws(disturbed=True).with_own_totals(own_totals, ensemble.fields)
            forecast = problem.dataset_with(ensemble.fields, laws=laws if own_totals else None)
        if observations is None:
            return Analysis.of(ensemble)
        if extra is not None:
            ensemble = replace(ensemble, constants=extra.shape[1])
        return filter_of(method).analyse(ensemble, observations, request.context)

    change = change_problem(problem, analyse, request, extra, disturbs=bool(method.model_error))
    return forecast, change


def summary_of(problem: Problem, request: Request, counts: dict[str, int]) -> Summary:
    """Return the part of the summary that is known before the update, and warn of what is not analysed.

    Args:
        problem: The forecast.
        request: The method, and whom to warn.
        counts: The numbers of observations, as `Summary` has them.
    """
    state = problem.state
    bounds = problem.bounds
    names = np.array([field.name for field in state.fields])
    unanalysed = not_analysed(problem)
    _warn_of_unanalysed(problem, unanalysed, request.warn)
    return Summary(
        method=request.method_name,
        axes=problem.layout.main.names,
        time=None,
        solids=int((~state.fluid).sum()),
        positive=names[bounds.positive].tolist(),
        never_negative=names[bounds.never_negative & ~bounds.positive & state.varies].tolist(),
        positive_by_rule=problem.options.guesses_signs,
        skipped=[problem.members.names[index] for index in sorted(problem.members.failed)],
        counts=counts,
        not_analysed=[with_hint(problem, name) for name in unanalysed],
        oriented=[field.name for field in problem.oriented],
    )


def _warn_of_unanalysed(problem: Problem, names: list[str], warn: Warn) -> None:
    source = problem.layout.source
    unexpected = []
    for name in names:
        cause = staleness(problem, name)
        was_deselected = problem.options.variables and name in problem.layout.grids
        if cause:
            warn(f"{source}: {cause}")
        elif not was_deselected:
            unexpected.append(with_hint(problem, name))
    if unexpected:
        warn(f"{source}: these differ between the members, and are not analysed: {', '.join(unexpected)}")


def add_changes(summary: Summary, problem: Problem, change: Change, threads: int) -> None:
    """Add to a summary what a change did to the problem's spreads and totals, and which laws it kept."""
    state = problem.state
    for index in np.flatnonzero(state.varies):
        before = spread_of(state.values[:, index], threads)
        after = spread_of(change.fields[:, index], threads)
        summary.spread[state.fields[index].name] = before, after
    sound = problem.members.sound
    for name, values in problem.parameters.values.items():
        updated = physical(change.dataset.variables[name]).ravel()
        summary.spread[name] = spread_of(values[sound, None]), spread_of(updated[sound, None])
    summary.kept = list(change.kept)
    summary.totals = changes_of_totals(problem, change.fields)


def _tell_of_method(summary: Summary, problem: Problem, analysis: Analysis, warn: Warn) -> None:
    """Add to a summary what the method reported, and warn of a collapse or of poor fits."""
    summary.radius = analysis.radius
    if has_collapsed(analysis.innovations):
        warn(COLLAPSE_WARNING)
    fits = analysis.report.fits
    if not fits:
        return
    worst = problem.members.names[problem.members.sound[fits.losses.argmax()]]
    summary.worst_fit = f"member {worst}, loss {fits.losses.max():.2g} (target {fits.training.target:.2g})"
    missed = fits.missed.sum()
    if missed:
        warn(f"{missed} fits missed the loss target; the fields may have more detail than the network holds")


def _current_rows(
    measurements: Measurements, problem: Problem, warn: Warn
) -> tuple[Table, np.ndarray, str | None]:
    """Return a table with a row per reading, a mask of the rows to use, and their time in words."""
    table = measurements.table
    sensors = measurements.sensors
    if sensors and measurements.operator:
        raise InputError("sensors: has no use with an operator, whose table has a row per value")
    table = with_time_column(table) if sensors else with_row_sensitivities(table, warn)
    table = without_superseded_rows(table, warn, per_row=not sensors)
    is_current, time = rows_at(table, problem.time, measurements.time, warn)
    if sensors:
        table, sensors = in_sensors_units(table.where(is_current), sensors, warn)
        unlisted = unlisted_columns(table, sensors)
        if unlisted:
            warn(
                f"{table.source}: these columns are not in {sensors.source}, and are not used: "
                f"{', '.join(unlisted)}"
            )
        table = as_rows(table, sensors)
        is_current = np.ones(len(table.cells), bool)

    times = []
    if time is not None:
        times.append(f"{time} in the table")
    if problem.time:
        times.append(f"{problem.time} in the forecast")
    return table, is_current, ", ".join(times) or None
