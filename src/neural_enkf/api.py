"""The library: one analysis of your own ensemble, a whole run, a plain run of a model, and trials."""

import logging
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from neural_enkf.ensembles.datasets.options import StateOptions
from neural_enkf.ensembles.formats.limits import MemoryDemand
from neural_enkf.ensembles.memory import load_or_stream_dataset
from neural_enkf.errors import InputError
from neural_enkf.methods.catalogue import SMOOTHER, Methods
from neural_enkf.methods.context import Context
from neural_enkf.runs.analysis.analyse import Measurements, analyse_forecast
from neural_enkf.runs.analysis.changes import Change, Request
from neural_enkf.runs.analysis.predicted import Predicted, analyse_traces
from neural_enkf.sensors.placement import UserOperator
from neural_enkf.sensors.settings import checked_correlation_length
from neural_enkf.sensors.tables.table import Table
from neural_enkf.support.console import log_lines

if TYPE_CHECKING:
    from neural_enkf.runs.cases.experiment import Experiment

CaseLike = Mapping[str, Any] | str | os.PathLike[str]
RETURNED_IN_MEMORY = 100_000_000  # bytes: a larger analysis that streamed stays on disk


class WarmStart:
    """Pass the same one to each analysis of a cycle, and each starts from the last one's networks.

    It also counts the analyses, so that each draws fresh random numbers from the same seed.
    """

    def __init__(self) -> None:
        self._weights: np.ndarray | None = None
        self._cycle = 0


def _require_whole_number(name: str, number: object, least: int) -> None:
    if not isinstance(number, Integral) or int(number) < least:
        raise InputError(f"{name}: must be a whole number of at least {least} (got {number!r})")


def _require_type(name: str, value: object, kind: type) -> None:
    if not isinstance(value, kind):
        raise InputError(f"{name}: must be a {kind.__name__}, not a {type(value).__name__}")


def _experiment(case: CaseLike, method: str | None, seed: int, argument: str = "case") -> "Experiment":
    """Return the experiment of a case in any of its forms. Messages call it by its `argument`."""
    from neural_enkf.runs.cases.config import Config, RunName

    _require_whole_number("seed", seed, least=0)
    if not isinstance(case, Mapping | str | os.PathLike):
        raise InputError(f"{argument}: must be a name, a path or a dict, not a {type(case).__name__}")
    config = Config()
    name = config.add(case, Path(argument)) if isinstance(case, Mapping) else os.fspath(case)
    return config.experiment(RunName(name, method=method or config.default_method(name), seed=int(seed)))


def simulate(case: CaseLike, parameters: Mapping[str, float] | None = None) -> xr.Dataset:
    """Run a case's model once, with no noise and no assimilation.

    Args:
        case: As for `run`. It needs neither a truth nor measurements.
        parameters: Values by their names, such as {"driver": 6e5, "clock": 0.002}. Any other parameter
            has its value in the case's truth, or its known value, or the mean of its prior.

    Returns:
        The fields at the end of each cycle, and `trace` (sensor, trace_time), which is what the sensors
        read in the fields' units. With times of arrival, it also has `arrival` (sensor).

    Raises:
        InputError: The case or a parameter is wrong. The message names the place and the cause.
        SolverError: The model has failed.
    """
    from neural_enkf.runs.cases.experiment import BASELINE
    from neural_enkf.runs.simulation import simulate_experiment

    if parameters is not None:
        _require_type("parameters", parameters, Mapping)
    with log_lines():
        return simulate_experiment(_experiment(case, BASELINE, seed=0), parameters or {})


def run(
    case: CaseLike,
    *,
    method: str | None = None,
    seed: int = 0,
    threads: int = 1,
    output: str | os.PathLike[str] | None = None,
) -> xr.Dataset:
    """Run a case through all its cycles, and return what its states.nc holds.

    Args:
        case: A shipped case's name, a YAML file, or its keys. Among those, `model` may be the
            functions {"start": ..., "advance": ...}, and a table may be a DataFrame.
        method: A method of the shipped config.yaml. By default, that of `neural-enkf run`.
        seed: Seeds every random draw.
        threads: The result does not depend on it. Above 1, a model's functions run side by side.
        output: A folder for the run's files, from which an interrupted run resumes. With none,
            no file is written.

    Raises:
        InputError: The case is wrong. The message names the place and the cause.
        SolverError: Too many members failed.
    """
    from neural_enkf.reports.run_report import report_run
    from neural_enkf.runs.running import run_experiment

    _require_whole_number("threads", threads, least=1)
    experiment = _experiment(case, method, seed)
    folder = None if output is None else Path(output)
    with log_lines():
        result = run_experiment(experiment, folder, int(threads))
        with result.states:
            logging.getLogger(__name__).info("%s", report_run(result))
            return result.states.load()


def trial(
    case: CaseLike,
    *,
    count: int = 40,
    method: str | None = None,
    nature: CaseLike | None = None,
    seed: int = 0,
    threads: int = 1,
    output: str | os.PathLike[str] | None = None,
) -> pd.DataFrame:
    """Test a method's error bars on a case, by twin experiments whose truths are drawn from the prior.

    Args:
        case: As for `run`. Its sensors and times are used, and none of its measured values.
        count: The number of trials.
        method: A method of the shipped config.yaml. By default, that of `run`.
        nature: Another case, whose model, prior and sensors make the readings.
        seed: Seeds every random draw.
        threads: How many trials run at once, each in a process. The result does not depend on it.
        output: A folder for the tables and the report, from which interrupted trials resume. With none, no
            file is written.

    Returns:
        A row for each trial and estimated parameter. Its columns are trial, parameter, truth, estimate and
        spread; covered, which says whether the truth is within 1.645 spreads; rank, the share of the members
        below the truth; and failure, which says why a trial has no estimate.

    Raises:
        InputError: A case is wrong. The message names the place and the cause.
    """
    from neural_enkf.reports.trials.report import TrialReport
    from neural_enkf.runs.cases.experiment import BASELINE
    from neural_enkf.runs.trials.design import Design
    from neural_enkf.runs.trials.running import run_trials

    _require_whole_number("count", count, least=1)
    _require_whole_number("threads", threads, least=1)
    experiment = _experiment(case, method, seed)
    maker = None if nature is None else _experiment(nature, BASELINE, seed, "nature")
    folder = None if output is None else Path(output)
    with log_lines():
        design = Design(experiment, maker)
        report = TrialReport(design, run_trials(design, int(count), folder, int(threads)))
        logging.getLogger(__name__).info("%s", report)
    if folder:
        report.write(folder)
    return report.estimates


def analyse(
    forecast: xr.Dataset,
    observations: pd.DataFrame,
    *,
    method: str | None = None,
    positive: Sequence[str] | str | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    laws: str | None = None,
    variables: Sequence[str] | str | None = None,
    periodic: Mapping[str, float] | None = None,
    parameters: Sequence[str] | str | None = None,
    conserved: Sequence[str] | str | None = None,
    gamma: float | None = None,
    skip_failed: bool = False,
    sensors: pd.DataFrame | None = None,
    time: object = None,
    operator: UserOperator | None = None,
    predicted: Predicted | None = None,
    correlation_length: float | None = None,
    warm_start: WarmStart | None = None,
    settings: Mapping[str, Any] | None = None,
    seed: int = 0,
    threads: int = 1,
    report: Callable[[str], None] | None = None,
    scratch: str | os.PathLike[str] | None = None,
) -> xr.Dataset:
    """Update a forecast ensemble with observations, and return it in the same form.

    Args:
        forecast: Fields with a dimension named member, realization, ensemble or ens.
        observations: The columns x[, y[, z]], variable, value, sigma and optionally time and unit.
            A row whose value is NaN is skipped.
        method: A method of the shipped config.yaml. By default morphing, or tempered if
            `settings` has keys of the networks or their training.
        positive: The variables that must not become negative. By default, all that never are.
        bounds: Ranges to keep, such as {"alpha": (0, 1)}. None leaves an end open.
        laws: By default "found", which also keeps what all members obey, unless the readings
            contradict it. "none" keeps only what is declared, and guesses nothing.
        variables: The variables to analyse. By default, all real fields.
        periodic: The axes that are rings, with their lengths, such as {"x": 1.0}.
        parameters: Variables with one number per member, to update with the fields.
        conserved: The names of a gas's density, momenta and energy. They are analysed as
            rho, u, v, w and p, which the table may observe.
        gamma: That gas's ratio of specific heats. By default 1.4.
        skip_failed: Leave a broken member as it is, and analyse the others.
        sensors: The columns name, x[, y[, z]], variable and sigma. `observations` then has a
            time column, and a column for each name.
        time: Which of the table's times to use. By default the only one, or the forecast's.
        operator: Maps one member's Dataset to one predicted value per row of the table, which
            then needs only the columns value and sigma.
        predicted: Each member's traces since the last analysis, to compare with the table's:
            a DataFrame or a file for each, with a time column and a column per sensor, or a
            Dataset over member and time. The method is then smoother by default.
        correlation_length: The distance over which the errors of one variable's observations are alike.
        warm_start: Carries the networks from one analysis to the next.
        settings: Changes to the method, such as {"inflation": 1.05}.
        seed: Seeds every random draw.
        threads: The result does not depend on it.
        report: Called with a summary of a few lines, such as `print`.
        scratch: A folder through which the ensemble streams. By default that is dask's temporary
            one, if `forecast` is chunked or memory is short. A large analysis then stays there,
            as dask arrays, for as long as you hold them.

    Raises:
        InputError: An argument is wrong. The message names the place and the cause.
    """
    _require_type("forecast", forecast, xr.Dataset)
    _require_type("observations", observations, pd.DataFrame)
    if sensors is not None:
        _require_type("sensors", sensors, pd.DataFrame)
    _require_whole_number("seed", seed, least=0)
    _require_whole_number("threads", threads, least=1)
    options = StateOptions.of(
        positive=positive,
        bounds=bounds,
        laws=laws,
        variables=variables,
        periodic=periodic,
        parameters=parameters,
        conserved=conserved,
        gamma=gamma,
        skip_failed=skip_failed,
    )
    measurements = _measurements(observations, sensors, time, operator)

    if not method:
        method = None if predicted is None else SMOOTHER
    method_name, method_settings = Methods.shipped().resolve(method, settings or {})
    warm_start = warm_start or WarmStart()
    context = Context(int(seed), warm_start._cycle, int(threads), warm_start._weights)
    troubles: list[str] = []
    request = Request(
        method_name, method_settings, context, troubles.append, checked_correlation_length(correlation_length)
    )

    needs_memory = "an operator of your own" if operator else method_settings.held_in_memory_by
    demand = MemoryDemand(method_settings.copies + 1, options.analysed)  # the caller keeps the forecast
    folder = None if scratch is None else Path(scratch)
    ensemble = load_or_stream_dataset(forecast, demand, needs_memory, folder)
    with log_lines():
        if predicted is None:
            outcome = analyse_forecast(ensemble, measurements, options, request)
        else:
            outcome = analyse_traces(ensemble, measurements, predicted, options, request)

    warm_start._cycle += 1
    if outcome.change.weights is not None:
        warm_start._weights = outcome.change.weights
    for trouble in troubles:
        warnings.warn(trouble, stacklevel=2)
    if report:
        report(str(outcome.summary))
    return _detached(outcome.change, has_streamed=bool(ensemble.scratch))


def _measurements(
    observations: pd.DataFrame, sensors: pd.DataFrame | None, time: object, operator: UserOperator | None
) -> Measurements:
    if "time" not in observations.columns and observations.index.name == "time":
        observations = observations.reset_index()
    sensor_table = None
    if sensors is not None:
        sensor_table = Table.of(sensors, source="sensors").with_row_units()
    return Measurements(Table.of(observations).with_row_units(), sensor_table, time, operator)


def _detached(change: Change, has_streamed: bool) -> xr.Dataset:
    """Return the analysis as a Dataset that shares nothing with the forecast."""
    analysis = change.dataset.copy(deep=False)
    stays_on_disk = has_streamed and analysis.nbytes >= RETURNED_IN_MEMORY
    for name, variable in analysis.variables.items():
        variable.attrs = deepcopy(variable.attrs)
        passed_through = name not in change.variables and name not in analysis.indexes
        if passed_through and variable._in_memory:
            variable.data = variable.data.copy()
        elif not stays_on_disk:
            variable.load()
    return analysis
