"""The one loop, for any model, any observations and any method. `Run.cycle` is one turn of it."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from neural_enkf.analyses.door import Request, analyse_problem
from neural_enkf.analyses.snapshots import Snapshots
from neural_enkf.cases.experiment import Experiment
from neural_enkf.errors import DivergenceError
from neural_enkf.filters.ensemble import Context
from neural_enkf.filters.innovations import COLLAPSE_WARNING
from neural_enkf.models.protocol import State
from neural_enkf.observing.traces import Window
from neural_enkf.parallel import Errands
from neural_enkf.runs.checkpoints import Checkpoints
from neural_enkf.runs.members import Forecaster, Members
from neural_enkf.runs.records import Cycle, Forecast, Pass, Stage
from neural_enkf.runs.results import Ending

log = logging.getLogger(__name__)
Progress = Callable[[float], None]  # hears what further share of the work is done
Turn = Callable[[int, Members], tuple[Cycle, Members]]


class Run:
    def __init__(
        self, experiment: Experiment, folder: Path | None, threads: int, on_progress: Progress
    ) -> None:
        self.experiment, self.folder, self.threads = experiment, folder, threads
        self.forecaster, self.on_progress = Forecaster(experiment, folder, threads), on_progress
        self.series, self.model, self._said = self.forecaster.series, self.forecaster.model, set[str]()
        self.count, self.fitted = len(self.series.times), self.series.fitted
        self.checkpoints = Checkpoints(
            folder, experiment.fingerprint, (Cycle, Stage, Window, Members, State, Pass)
        )

    def forecast(self, number: int, members: Members, earlier: Cycle | None = None) -> Forecast:
        """With its readings: from the table or the true run, or else those of an `earlier` try."""
        members, problem = self.forecaster.advance(number, members)
        snapshots = Snapshots(problem, self.series.sensors, self.warner(number))
        return Forecast(self.forecaster, number, members, snapshots, earlier)

    def cycle(self, number: int, members: Members) -> tuple[Cycle, Members]:
        experiment, prior, estimated = self.experiment, self.forecaster.prior, self.experiment.case.estimate

        # Forecast and observe. Of a true run, only the readings go further.
        forecast = self.forecast(number, members)
        members, problem = forecast.members, forecast.snapshots.problem
        used = ~self.series.withheld & ~np.isnan(forecast.written.values) & (number <= self.fitted)
        sensors = forecast.snapshots.with_readings(*forecast.written, used, drawn=self.series.rows is None)

        # Analyse the fields, and the estimated parameters with them.
        context = Context(experiment.seed, number, self.threads, members.weights, self._advance_bar)
        length, is_ahead = experiment.case.observations.correlation_length, number > self.fitted
        request = Request(
            experiment.method_name, experiment.method, context, self.warner(number), length, is_ahead
        )
        outcome = analyse_problem(problem, sensors, request, prior.scores(members.parameters, estimated))
        parameters = prior.updated(members.parameters, estimated, outcome.change.extra)
        analysed = members.analysed(problem, outcome.change, parameters)

        # Score and record, without the readings that no flow like these could give.
        forecast.readings.values[np.flatnonzero(used)[outcome.left_out]] = np.nan
        record = forecast.record_with(outcome, analysed)
        return replace(record, fault=problem.fault(outcome.change.fields, members.numbers)), analysed

    def free_cycle(
        self, number: int, members: Members, earlier: Cycle | None = None
    ) -> tuple[Cycle, Members]:
        """With no analysis."""
        forecast = self.forecast(number, members, earlier)
        return forecast.record(), forecast.members

    def sweep(
        self, name: str, turn: Turn, members: Members, numbers: range, keeps_start: bool = False
    ) -> tuple[Ending, Members]:
        """Some cycles in a row, with a checkpoint after each. `name` tells the sweeps' files apart."""
        checkpoints, first = self.checkpoints, members
        done, members = self._resumed(name, numbers) or (numbers.start - 1, members)
        self._advance_bar(done + 1 - numbers.start)
        fault = checkpoints.read(f"cycle-{name}{done:04d}").fault if done in numbers else None
        with Errands(self.threads) as errands:
            while done + 1 in numbers and not fault:
                began, last = time.perf_counter(), members
                try:
                    record, members = turn(done + 1, last)
                except DivergenceError as error:
                    if not done or self.experiment.method.reruns:  # no filter has acted, so it is no result
                        raise
                    return Ending(done, done + 1, str(error)), last
                done, fault = done + 1, record.fault
                record.variables["seconds"] = xr.Variable((), time.perf_counter() - began)
                errands.do(checkpoints.save, f"cycle-{name}{done:04d}", record)
                errands.do(checkpoints.save, f"members-{name}{done:04d}", members)
                errands.do(checkpoints.remove, f"members-{name}{done - 1:04d}")
                if not (keeps_start and last is first):
                    errands.do(self.model.forget, last.by_number.values())
                self._advance_bar(members.weights is None)  # or else the fits have moved it
                if not self.experiment.method.reruns:
                    _log_cycle(f"cycle {done}", self.count, record)
        return Ending(done, done, fault), members

    def _resumed(self, name: str, numbers: range) -> tuple[int, Members] | None:
        """The last cycle that need not be run again, and the members after it."""
        has = self.checkpoints.has
        for done in (number for number in numbers[::-1] if has(f"members-{name}{number:04d}")):
            members = self.checkpoints.read(f"members-{name}{done:04d}")
            recorded = all(has(f"cycle-{name}{number:04d}") for number in range(numbers.start, done + 1))
            if recorded:
                log.info("resuming after cycle %d", done)
                return done, members
        return None

    def records(self, name: str, numbers: range) -> Iterator[Cycle]:
        return (self.checkpoints.read(f"cycle-{name}{number:04d}") for number in numbers)

    def discard(self, name: str, cycles: int) -> None:
        """A sweep that a later one has replaced."""
        with suppress(FileNotFoundError):
            self.model.forget(self.checkpoints.read(f"members-{name}{cycles:04d}").states)
        for key in [f"members-{name}{cycles:04d}", *(f"cycle-{name}{n:04d}" for n in range(1, cycles + 1))]:
            self.checkpoints.remove(key)

    def _advance_bar(self, cycles: float) -> None:
        self.on_progress(cycles / self.count / (5 if self.experiment.method.reruns else 1))

    def warn_once(self, text: str, place: str = "") -> None:
        if text != COLLAPSE_WARNING and text not in self._said:
            self._said.add(text)
            log.warning("%s%s", place, text)

    def warner(self, cycle: int) -> Callable[[str], None]:
        return lambda text: self.warn_once(text, f"cycle {cycle}: ")


def _log_cycle(cycle: str, count: int, record: Cycle) -> None:
    scores, variables = record.analysis.scores.items(), record.variables
    line = ", ".join(f"{name} {rmse:.3g} ({spread:.3g})" for name, (rmse, spread, *_) in scores if rmse > 0)
    raised = int(variables.get("floored_cells", 0))
    floored = f"; {raised:,} cells raised to the floor" * bool(raised)
    log.info("%s/%d: RMSE (spread) %s%s", cycle, count, line or "not known", floored)
    if restarts := int(np.sum(variables.get("fit_restarts", 0))):
        log.warning("%s: a dead first network was restarted %d times", cycle, restarts)
    if variables["collapsed"]:
        log.warning("%s: %s", cycle, COLLAPSE_WARNING)
