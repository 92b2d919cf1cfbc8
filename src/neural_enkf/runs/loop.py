"""The one loop, for any model, any observations and any method. `Run.cycle` is one turn of it."""

import logging
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import xarray as xr

from neural_enkf.analyses.door import Request, analyse_problem
from neural_enkf.analyses.snapshots import Snapshots
from neural_enkf.cases.experiment import Experiment
from neural_enkf.errors import DivergenceError
from neural_enkf.filters.ensemble import Context
from neural_enkf.filters.innovations import COLLAPSE_WARNING, has_collapsed, normalised_innovations
from neural_enkf.models.protocol import State
from neural_enkf.observing.series import Readings, read_series
from neural_enkf.parallel import Errands
from neural_enkf.runs.checkpoints import Checkpoints
from neural_enkf.runs.members import Forecaster, Members
from neural_enkf.runs.records import Cycle, Recorder, Stage
from neural_enkf.runs.results import Ending

log = logging.getLogger(__name__)
Progress = Callable[[float], None]  # hears what further share of the work is done


class Run:
    def __init__(
        self, experiment: Experiment, folder: Path | None, threads: int, on_progress: Progress
    ) -> None:
        self.experiment, self.folder, self.threads, self.on_progress = (
            experiment,
            folder,
            threads,
            on_progress,
        )
        self.series = read_series(
            experiment.case.observations,
            experiment.folder,
            experiment.place,
            experiment.case.sensor_places,
            experiment.case.end,
        )
        self.forecaster = Forecaster(experiment, self.series, folder, threads)
        self.model, self.count, self._said = self.forecaster.model, len(self.series.times), set[str]()

    def cycle(self, number: int, members: Members) -> tuple[Cycle, Members]:
        experiment, series, prior = self.experiment, self.series, self.forecaster.prior

        # Forecast, and find the sensors in it.
        members, problem = self.forecaster.advance(number, members)
        snapshots = Snapshots(problem, series.sensors, self.warner(number))
        recorder = Recorder(experiment, self.forecaster, number, snapshots, members)

        # Observe: from the table, or from the true run. Only the readings go further.
        true = snapshots.as_written(snapshots.read(recorder.true)[0]) if recorder.true else None
        written = series.readings(number, experiment.seed, true)
        used = ~series.withheld & ~np.isnan(written.values)
        sensors = snapshots.with_readings(*written, used, drawn=not experiment.case.observations.is_measured)

        # Analyse the fields, and the estimated parameters with them.
        context = Context(
            experiment.seed,
            number,
            self.threads,
            members.weights,
            lambda share: self.on_progress(share / self.count),
        )
        request = Request(experiment.method_name, experiment.method, context, self.warner(number))
        estimated = experiment.case.estimate
        outcome = analyse_problem(problem, sensors, request, prior.scores(members.parameters, estimated))
        analysed = members.analysed(outcome, prior.updated(members.parameters, estimated, outcome.extra))

        # Score and record, without the readings that no flow like these could give.
        readings = Readings(*snapshots.in_fields_units(*written))
        readings.values[np.flatnonzero(used)[outcome.left_out]] = np.nan
        readings.values[series.withheld & snapshots.impossible(*readings)] = np.nan
        used &= ~np.isnan(readings.values)
        analysis, variables = outcome.analysis, recorder.observed(readings)
        forecast = recorder.stage("forecast", outcome.forecast, members, readings)
        innovations = normalised_innovations(
            forecast.variables["predicted"].values[members.numbers], *readings
        )
        mean = None
        if problem.declared:
            if analysis and analysis.innovations.size == used.sum():
                innovations[used] = analysis.innovations  # these count the representation's error
            if analysis and analysis.encoded_mean is not None:
                variables |= recorder.fields(mean := recorder.on_grid(analysis.encoded_mean), "_mean")
            variables["floored_cells"] = xr.Variable((), outcome.floored)
            variables["tempering_steps"] = xr.Variable((), analysis.steps if analysis else 0)
        variables["innovation"] = xr.Variable("sensor", innovations)
        variables["collapsed"] = xr.Variable((), np.int8(has_collapsed(innovations[used])))
        after = recorder.stage("analysis", outcome.dataset, analysed, readings, mean)
        fault = problem.fault(outcome.fields, members.numbers)
        return Cycle(
            forecast, after, variables | recorder.training(analysis), recorder.fixed(), fault
        ), analysed

    def warner(self, cycle: int) -> Callable[[str], None]:
        """What holds of every cycle is said once."""

        def warn(text: str) -> None:
            if text != COLLAPSE_WARNING and text not in self._said:
                self._said.add(text)
                log.warning("cycle %d: %s", cycle, text)

        return warn

    def open_checkpoints(self) -> Checkpoints:
        first = self.forecaster.steps(1, self.forecaster.first)[0]
        label = self.experiment.fingerprint + (self.model.prepare(first) if self.folder else "")
        return Checkpoints(self.folder, label, (Cycle, Stage, Members, State))

    def resume(self, checkpoints: Checkpoints) -> tuple[int, Members]:
        """The cycles that need not be run again, and the members after them."""
        done = next((n for n in range(self.count, 0, -1) if checkpoints.has(f"members-{n:04d}")), 0)
        if done and all(checkpoints.has(f"cycle-{n:04d}") for n in range(1, done + 1)):
            members = checkpoints.read(f"members-{done:04d}")
            if all(map(self.model.holds, members.by_number.values())):
                log.info("resuming after cycle %d", done)
                return done, members
        checkpoints.clear()
        return 0, self.forecaster.first

    def all_cycles(self, checkpoints: Checkpoints) -> tuple[Ending, Members]:
        done, members = self.resume(checkpoints)
        self.on_progress(done / self.count)
        fault = checkpoints.read(f"cycle-{done:04d}").fault if done else None
        with Errands(self.threads) as errands:
            while done < self.count and not fault:
                began, last = time.perf_counter(), members
                try:
                    record, members = self.cycle(done + 1, last)
                except DivergenceError as error:
                    if not done:  # no filter has acted yet, so the settings are at fault
                        raise
                    return Ending(done, done + 1, str(error)), last
                done, fault = done + 1, record.fault
                record.variables["seconds"] = xr.Variable((), time.perf_counter() - began)
                errands.do(checkpoints.save, f"cycle-{done:04d}", record)
                errands.do(checkpoints.save, f"members-{done:04d}", members)
                errands.do(checkpoints.remove, f"members-{done - 1:04d}")
                errands.do(self.model.forget, last.by_number.values())
                self.on_progress(0 if members.weights is not None else 1 / self.count)
                _log_cycle(f"cycle {done}", self.count, record)
        return Ending(done, done, fault), members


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
