"""One update from traces that the members' own solver wrote, for users who run their own cycle."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from neural_enkf.ensembles.datasets.forms import Form
from neural_enkf.ensembles.datasets.options import StateOptions
from neural_enkf.ensembles.datasets.times import Stamp
from neural_enkf.ensembles.formats import netcdf
from neural_enkf.ensembles.formats.conventions import member_dimension
from neural_enkf.ensembles.formats.loading import LoadedEnsemble
from neural_enkf.errors import InputError, Warn
from neural_enkf.methods.building import encoder_of
from neural_enkf.methods.smoothers.regression import blends_at, own_coordinates
from neural_enkf.methods.smoothers.trace_fit import TraceFit
from neural_enkf.runs.analysis.analyse import Measurements, Outcome, problem_of, summary_of, tell_changes
from neural_enkf.runs.analysis.changes import Request, change_problem
from neural_enkf.sensors.faults import faulty
from neural_enkf.sensors.recording import MOST_ENTRIES, without_markers
from neural_enkf.sensors.screening import judge
from neural_enkf.sensors.series import named_rows
from neural_enkf.sensors.snapshots import Snapshots
from neural_enkf.sensors.tables.clocks import time_factor, time_unit
from neural_enkf.sensors.tables.probe_files import Samples, samples_of, trace_table
from neural_enkf.sensors.tables.sensor_columns import with_time_column
from neural_enkf.sensors.tables.table import Table
from neural_enkf.sensors.traces import Window

Predicted = xr.Dataset | xr.DataArray | Sequence[pd.DataFrame | Path | str]


def traces_in(paths: Sequence[Path]) -> Predicted:
    """A table for each member, or one netCDF file with all."""
    return netcdf.read(paths[0]).pipe(xr.decode_cf, decode_times=False) if len(paths) == 1 else paths


def _frames(predicted: xr.Dataset | xr.DataArray) -> list[pd.DataFrame]:
    member = member_dimension(
        predicted.to_dataset(name="traces") if isinstance(predicted, xr.DataArray) else predicted, "predicted"
    )
    others = [str(name) for name in predicted.dims if name not in (member, "sensor")]
    if not member or len(others) != 1 or others[0] not in predicted.coords:
        raise InputError("predicted: needs the dimensions member and time, with the times as a coordinate")
    if isinstance(predicted, xr.Dataset) and "sensor" in predicted.dims:
        if len(predicted.data_vars) != 1:
            raise InputError("predicted: with a dimension sensor, it must have one variable")
        (predicted,) = predicted.data_vars.values()
    if isinstance(predicted, xr.DataArray):
        if "sensor" not in predicted.coords:
            raise InputError("predicted: needs a coordinate sensor with their names, or a variable for each")
        predicted = predicted.to_dataset("sensor")
    table = predicted.reset_coords(drop=True).rename({others[0]: "time"})
    return [table.isel({member: index}, drop=True).to_dataframe() for index in range(table.sizes[member])]


def _table(given: pd.DataFrame | Path | str, index: int, sensors: Table) -> Table:
    if not isinstance(given, pd.DataFrame):
        return with_time_column(trace_table(Path(given), sensors))
    frame = given.reset_index() if given.index.name else given
    return with_time_column(Table.of(frame, source=f"predicted, member {index}"))


def _to_traces_time(measurements: Measurements, traces: Table, now: Stamp | None, warn: Warn) -> float:
    """The factor on the table's times. Traces that name no unit have the forecast's."""
    table = with_time_column(measurements.table) if measurements.sensors else measurements.table
    factor = time_factor(table, time_unit(traces) or (now.units if now else ""))
    if not factor and time_factor(table, "s") != 1:
        warn(
            f"{table.source}: its times are in {time_unit(table)}; the traces name no unit, "
            "and are taken to have the same"
        )
    return factor or 1.0


def analyse_traces(
    forecast: LoadedEnsemble,
    measurements: Measurements,
    predicted: Predicted,
    options: StateOptions,
    request: Request,
) -> Outcome:
    """The readings within the traces' time decide a blend of the members' states."""
    if measurements.operator or measurements.time is not None:
        raise InputError(
            "predicted: the traces decide which readings are used, so give no operator and no time"
        )
    if request.method.update in ("es-mda", "none", "particle") or request.method.model_error:
        raise InputError(
            f"predicted: the method {request.method_name} cannot use traces; "
            "use smoother, with no model_error"
        )
    sensors, rows = named_rows([measurements.table], measurements.sensors, request.warn)
    problem = problem_of(forecast, sensors, options, request)
    snapshots, members = Snapshots(problem, sensors, request.warn), problem.members
    each = _frames(predicted) if isinstance(predicted, xr.Dataset | xr.DataArray) else list(predicted)
    if len(each) != len(members.names):
        raise InputError(
            f"predicted: has traces of {len(each)} members, and {forecast.source} has {len(members.names)}"
        )
    tables = [_table(each[index], index, sensors) for index in members.sound]
    samples = [samples_of([table], sensors, snapshots.units) for table in tables]
    rows = rows.assign(time=rows.time * _to_traces_time(measurements, tables[0], problem.time, request.warn))

    starts, ends, steps = np.transpose(
        [(t[0], t[-1], np.median(np.diff(t)) if t.size > 1 else 0) for t, _ in samples]
    )
    start, end, step = starts.max(), ends.min(), steps.max()
    if ends.max() - end > 1.5 * step:
        short = members.names[members.sound[ends.argmin()]]
        raise InputError(
            f"predicted: the traces of member {short} end at {end:g}, and others at {ends.max():g}"
        )
    # A reading at the start was the last cycle's.
    rows = without_markers(
        rows[(rows.time > start + 1e-9 * abs(end) - (start == end)) & (rows.time <= end + 1e-9 * abs(end))]
    )
    if rows.empty:
        raise InputError(
            f"{measurements.table.source}: has no reading after {start:g} and up to {end:g}, "
            "which the traces span"
        )
    most = int(min(MOST_ENTRIES, (end - start) / step + 1e-6)) if step else 1
    edges = np.linspace(start, end, most + 1) if rows.time.nunique() > most + 1 else None
    window = Window.of(rows, len(sensors.cells), edges).in_fields_units(snapshots, request.correlation_length)
    fit = TraceFit(window, *window.read_all(samples))
    fit = fit.part(~faulty(window, fit.predicted, sensors.texts("name"), request.warn))
    _check_order(snapshots, samples, window, request)

    coordinates = own_coordinates(len(samples))
    blends = blends_at(fit.posterior(coordinates).members(coordinates))
    change = change_problem(
        problem, lambda ensemble: encoder_of(request.method).blend(ensemble, blends, request.context), request
    )
    used = int(window.counts[fit.present].sum())
    counts = {
        "used": used,
        "missing": 0,
        "suspect": len(rows) - used,
        "left out": len(rows) - used,
        "repeated": 0,
    }
    summary = summary_of(problem, request, counts)
    summary.time = f"traces from {start:g} to {end:g}" + f", averaged over {(end - start) / most:.3g}" * (
        edges is not None
    )
    tell_changes(summary, problem, change, request.context.threads)
    if fit.present.any():
        errors = (
            window.values - fit.predicted.mean(axis=0),
            window.values - np.tensordot(blends.mean(axis=0), fit.predicted, 1),
        )
        before, after = (
            float(np.sqrt(np.mean((error / np.hypot(window.sigma, fit.blur))[fit.present] ** 2)))
            for error in errors
        )
        summary.misfit = before, after
        judge(before, after, request.warn)
    last = snapshots.with_readings(
        snapshots.as_written(window.values[:, -1]), window.sigma[:, -1], fit.present[:, -1], False
    )
    last = replace(last, observations=replace(last.observations, sigma=window.sigma[fit.present[:, -1], -1]))
    return Outcome(
        problem.layout.dataset, change, summary, problem, last, np.zeros(len(last.table.cells), bool)
    )


def _check_order(snapshots: Snapshots, samples: list[Samples], window: Window, request: Request) -> None:
    """A member with another's traces would give a wrong analysis that looks sound."""
    sensors = snapshots.sensors
    states = sensors.converted(sensors.observations.operator(snapshots.problem.state.values), Form.written)
    ends = np.array([values[-1] for _, values in samples])
    scale = np.sqrt(states.var(axis=0) + np.nan_to_num(np.fmax.reduce(window.sigma, axis=1), nan=np.inf) ** 2)
    if np.mean(((ends - states) / scale) ** 2) > 0.25:
        request.warn(
            "predicted: the traces do not end at what the members' states have at the sensors; "
            "check that they are in the members' order and units, unless the states are of another time"
        )
