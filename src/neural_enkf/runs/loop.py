"""The one loop, for any model, any observations and any method. `Run.cycle` is one turn of it."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from neural_enkf.ensembles.unanalysed import STALE_FLUX
from neural_enkf.errors import DivergenceError
from neural_enkf.methods.context import Context
from neural_enkf.models.protocol import NOTICED, State, lateness, name_of
from neural_enkf.runs.analysis.analyse import Request, analyse_problem
from neural_enkf.runs.cases.experiment import Experiment
from neural_enkf.runs.checkpoints import Checkpoints
from neural_enkf.runs.members import Forecaster, Members
from neural_enkf.runs.progress import Bar, Progress, errors, estimates
from neural_enkf.runs.records import Cycle, Forecast, Pass, Stage
from neural_enkf.runs.results import Ending
from neural_enkf.sensors.innovations import COLLAPSE_WARNING
from neural_enkf.sensors.snapshots import Snapshots
from neural_enkf.sensors.traces import Window
from neural_enkf.support.parallel import BackgroundTasks

log = logging.getLogger(__name__)
USUAL_RUNS = 5  # of a smoother
STORED = (Cycle, Stage, Window, Members, State, Pass)
Turn = Callable[[int, Members], tuple[Cycle, Members]]


class Run:
    def __init__(
        self, experiment: Experiment, folder: Path | None, threads: int, bar: Bar | None = None
    ) -> None:
        self.experiment, self.folder, self.threads = experiment, folder, threads
        self.forecaster = Forecaster(experiment, folder, threads)
        self.series, self.model, self._said = self.forecaster.series, self.forecaster.model, set[str]()
        self.count, self.fitted = len(self.series.times), self.series.fitted
        self.checkpoints = Checkpoints(folder, experiment.fingerprint, STORED)
        self.has_baseline = (
            bool(folder) and experiment.method.update != "none" and experiment.case.runs_baseline
        )
        reruns = (min(USUAL_RUNS, experiment.method.runs) - 1) * self.fitted
        more = reruns if experiment.method.reruns else self.count * self.has_baseline
        self.progress = Progress(self.count + more, bar)

    def forecast(self, number: int, members: Members, earlier: Cycle | None = None) -> Forecast:
        """With its readings: from the table or the true run, or else those of an `earlier` try."""
        members, problem = self.forecaster.advance(number, members, self.progress)
        step = self.forecaster.steps(number, members)[int(members.numbers[0])]
        if lag := lateness(members.states[0].dataset, step, NOTICED):
            self.warn_once(
                "the states are not at the times asked for",
                f"cycle {number}: for {name_of(step.member)}, {lag}; ",
            )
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
        context = Context(experiment.seed, number, self.threads, members.weights)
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
        self,
        name: str,
        turn: Turn,
        members: Members,
        numbers: range,
        keeps_start: bool = False,
        title: str = "",
    ) -> tuple[Ending, Members]:
        """Some cycles in a row, with a checkpoint after each. `name` tells the sweeps' files apart."""
        checkpoints, first = self.checkpoints, members
        done, members = self._resumed(name, numbers) or (numbers.start - 1, members)
        self.progress.skip(done + 1 - numbers.start)
        fault = checkpoints.read(f"cycle-{name}{done:04d}").fault if done in numbers else None
        with BackgroundTasks(self.threads) as errands:
            while done + 1 in numbers and not fault:
                began, last = time.perf_counter(), members
                self.progress.label = f"{title}cycle {done + 1}/{self.count}"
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
                if not self.experiment.method.reruns:
                    self._tell(done, record, members)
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

    def outlook(self, members: Members) -> str:
        """The estimates so far and the time left, to end a line with."""
        columns = dict(zip(self.forecaster.prior.names, members.parameters.T, strict=True))
        return estimates({name: columns[name] for name in self.forecaster.estimated}) + self.progress.left

    def _tell(self, number: int, record: Cycle, members: Members) -> None:
        scores, variables = (
            {"forecast": record.forecast.scores, "analysis": record.analysis.scores},
            record.variables,
        )
        raised = int(variables.get("floored_cells", 0))
        floored = f"; {raised:,} cells raised to the floor" * bool(raised)
        self.progress.say(f"cycle {number}/{self.count}: {errors(scores)}{floored}{self.outlook(members)}")
        if restarts := int(np.sum(variables.get("fit_restarts", 0))):
            log.warning("cycle %d: a dead first network was restarted %d times", number, restarts)
        if variables["collapsed"]:
            log.warning("cycle %d: %s", number, COLLAPSE_WARNING)

    def warn_once(self, text: str, place: str = "") -> None:
        if not text.endswith((COLLAPSE_WARNING, STALE_FLUX)) and text not in self._said:  # it sees to those
            self._said.add(text)
            log.warning("%s%s", place, text)

    def warner(self, cycle: int) -> Callable[[str], None]:
        return lambda text: self.warn_once(text, f"cycle {cycle}: ")
