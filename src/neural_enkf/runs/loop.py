"""The loop, for any model and any observations. `Run.cycle` is one turn of it with a filter.

A smoother takes its own way through the cycles, on the simulator in `smoothing`. Both use `Run.extend`.
"""

import logging
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from neural_enkf.ensembles.unanalysed import STALE_FLUX
from neural_enkf.errors import DivergenceError
from neural_enkf.methods.context import Context
from neural_enkf.models.building import model_of
from neural_enkf.models.protocol import Model
from neural_enkf.runs.analysis.analyse import analyse_problem
from neural_enkf.runs.analysis.changes import Request
from neural_enkf.runs.cases.experiment import Experiment
from neural_enkf.runs.checkpoints import Checkpoints
from neural_enkf.runs.filter_parameters import after_analysis
from neural_enkf.runs.filter_records import FilterRecorder
from neural_enkf.runs.forecaster import Forecaster
from neural_enkf.runs.members import Members
from neural_enkf.runs.observer import Observer
from neural_enkf.runs.pass_records import STORED
from neural_enkf.runs.progress import Bar, Progress, word_errors, word_estimates
from neural_enkf.runs.records import Cycle, Recorder
from neural_enkf.runs.steps import Plan
from neural_enkf.runs.sweeps import Sweep
from neural_enkf.runs.writing import Ending
from neural_enkf.sensors.innovations import COLLAPSE_WARNING
from neural_enkf.sensors.series import Series

log = logging.getLogger(__name__)
USUAL_RUNS = 5  # of each member by a smoother, to tell the time left

Turn = Callable[[int, Members], tuple[Any, Members]]  # from a cycle's start to its record and its end


class Run:
    """One experiment, while it runs.

    Args:
        experiment: Its settings.
        folder: The folder of its files. With none, it writes no file.
        threads: How many threads it may use. The result does not depend on them.
        bar: It shows the progress.
        series: The sensors, times and readings, in place of those that the case names.

    Attributes:
        cycles: The number of cycles.
        is_trial: Whether it was handed its readings.
        has_baseline: Whether the same members are also to be stored without assimilation.
    """

    def __init__(
        self,
        experiment: Experiment,
        folder: Path | None,
        threads: int,
        bar: Bar | None = None,
        series: Series | None = None,
    ) -> None:
        self.experiment = experiment
        self.folder = folder
        self.threads = threads
        self.fingerprint = experiment.fingerprint
        self.plan = Plan(experiment, series)
        self.series = self.plan.series
        self.cycles = len(self.series.times)
        self.is_trial = series is not None
        can_keep_baseline = bool(folder) or self.is_trial
        self.has_baseline = (
            can_keep_baseline and experiment.method.assimilates and experiment.case.runs_baseline
        )
        # A run warns of a collapse in each cycle by itself, and its model removes a stale flux.
        self.progress = Progress(self._expected_cycles(), bar, never_said=(COLLAPSE_WARNING, STALE_FLUX))
        self.model = self._built_model()
        self.forecaster = Forecaster(experiment, self.plan, self.model, threads, self.progress)
        self.observer = Observer(self.forecaster)
        self.checkpoints = Checkpoints(folder, self.fingerprint, STORED)

    def cycle(self, number: int, members: Members) -> tuple[Cycle, Members]:
        """Forecast, observe, analyse and record. Return the record, and the members after the analysis."""
        prior = self.plan.prior
        estimated = self.experiment.case.estimate

        # Forecast and observe. Of a true run, only the readings go on to the analysis.
        forecast = self.forecaster.advance(number, members, for_analysis=True)
        members = forecast.members
        problem = forecast.reader.problem
        in_tables_units, measured = self.observer.measure(forecast)
        is_ahead = number > self.series.used_cycles
        used = ~self.series.withheld & ~np.isnan(measured.values) & (not is_ahead)
        sensors = forecast.reader.with_readings(*in_tables_units, used, drawn=self.series.rows is None)
        recorder = Recorder.of(self.forecaster, forecast)

        # Analyse the fields, and the estimated parameters with them.
        conservation = self.forecaster.conservation
        kept_totals = partial(conservation.totals, members=members)
        request = self.request(number, members.weights)._replace(is_ahead=is_ahead, kept_totals=kept_totals)
        outcome = analyse_problem(problem, sensors, request, prior.scores(members.parameters, estimated))
        parameters = prior.updated(members.parameters, estimated, outcome.change.extra)
        analysed = conservation.booked(number, members, members.analysed(problem, outcome.change, parameters))
        if self.experiment.method.assimilates:
            analysed = after_analysis(
                self.plan, self.experiment.seed, number, analysed, outcome.change.analysis
            )

        # Score and record, without the readings that no flow like these could give.
        values = measured.values.copy()
        values[np.flatnonzero(used)[outcome.left_out]] = np.nan
        measured = replace(measured, values=values)
        traces = None
        if measured.traces:
            traces, _ = self.observer.predict(
                self.observer.awaited(forecast, measured.traces), measured.traces
            )
        record = FilterRecorder(self.experiment, recorder, forecast, measured, traces).cycle(
            outcome, analysed
        )
        return replace(record, fault=problem.fault(outcome.change.fields, members.numbers)), analysed

    def filter(self) -> tuple[Ending, Sweep]:
        """Run all cycles with a filter, or as many as come before it diverges."""
        sweep = Sweep(self.checkpoints, "")
        try:
            self.extend(
                sweep, self._told_cycle, self.plan.first, self.cycles, stops=lambda cycle: cycle.fault
            )
        except DivergenceError as error:
            if not sweep.done:  # no filter has acted yet, so it is no result
                raise
            ending = Ending(done=sweep.done, cycle=sweep.done + 1, cause=str(error))
        else:
            ending = Ending(done=sweep.done, cycle=sweep.done, cause=sweep.record(sweep.done).fault)
        if ending.cause:
            log.warning("diverged in cycle %d: %s", ending.cycle, ending.cause)
        return ending, sweep

    def extend(
        self,
        sweep: Sweep,
        turn: Turn,
        start: Members,
        last: int,
        *,
        title: str = "",
        keeps_start: bool = False,
        seconds_unsaved: float = 0,
        stops: Callable[[Any], object] = lambda record: False,
    ) -> Members:
        """Run a sweep's cycles that are not yet done, and return the members after them.

        Args:
            sweep: It keeps the records.
            turn: It runs one cycle. Its record is a dataclass with a field `seconds`.
            start: The members before the sweep's first cycle.
            last: Its last cycle.
            title: What the progress line begins with.
            keeps_start: Whether the model must keep the states of `start`, which another sweep leads to.
            seconds_unsaved: Cycles that take less time than this share a checkpoint.
            stops: Says of a record whether the sweep ends with it.
        """
        if sweep.members and not sweep.was_extended:
            log.info("resuming after cycle %d", sweep.done)
            self.progress.skip(sweep.done + 1 - sweep.first)
            if stops(sweep.record(sweep.done)):
                return sweep.members
        members = sweep.members or start
        with sweep.extending(self.model.forget, self.threads, seconds_unsaved) as add:
            for number in range(sweep.done + 1, last + 1):
                began = time.perf_counter()
                self.progress.label = f"{title}cycle {number}/{self.cycles}"
                spent = list(members.by_number.values())
                if keeps_start and number == sweep.first:
                    spent = []
                record, members = turn(number, members)
                add(replace(record, seconds=time.perf_counter() - began), members, spent)
                if stops(record):
                    break
        return members

    def request(self, cycle: int, earlier_weights: np.ndarray | None = None) -> Request:
        """Return how a cycle is to be analysed. The networks' fits may start from `earlier_weights`."""
        experiment = self.experiment
        return Request(
            experiment.method_name,
            experiment.method,
            Context(experiment.seed, cycle, self.threads, earlier_weights),
            self.progress.warner(cycle),
            experiment.case.observations.correlation_length,
        )

    def outlook(self, members: Members) -> str:
        """Word the estimates so far and the time left, to end a line with."""
        columns = dict(zip(self.plan.prior.names, members.parameters.T, strict=True))
        estimates = {name: columns[name] for name in self.plan.estimated}
        return word_estimates(estimates) + self.progress.time_left

    def _built_model(self) -> Model:
        experiment = self.experiment
        case = experiment.case
        return model_of(
            case.model,
            sensors=self.series.sensors,
            source=experiment.place,
            case_folder=experiment.folder,
            run_folder=self.folder,
            fingerprint=self.fingerprint,
            seed=experiment.seed,
            members=case.members,
            exact_truth=case.truth is not None and case.truth.solution == "exact",
            interval=case.observations.interval,
        )

    def _expected_cycles(self) -> int:
        method = self.experiment.method
        if method.reruns:
            return self.cycles + (min(USUAL_RUNS, method.runs) - 1) * self.series.used_cycles
        return 2 * self.cycles if self.has_baseline else self.cycles

    def _told_cycle(self, number: int, members: Members) -> tuple[Cycle, Members]:
        record, members = self.cycle(number, members)
        line = word_errors({"forecast": record.forecast.scores, "analysis": record.analysis.scores})
        floored = int(record.variables.get("floored_cells", 0))
        if floored:
            line += f"; {floored:,} cells raised to the floor"
        self.progress.say(f"cycle {number}/{self.cycles}: {line}{self.outlook(members)}")
        restarts = int(np.sum(record.variables.get("fit_restarts", 0)))
        if restarts:
            log.warning("cycle %d: a dead first network was restarted %d times", number, restarts)
        if record.variables["collapsed"]:
            log.warning("cycle %d: %s", number, COLLAPSE_WARNING)
        return record, members
