"""A run as a smoother sees it: something that starts and advances an ensemble."""

import logging
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
import xarray as xr

from neural_enkf.ensembles.ensemble import Ensemble
from neural_enkf.errors import DivergenceError, InputError, SolverError
from neural_enkf.methods.filter import Analysis
from neural_enkf.methods.smoothers.protocol import (
    Attempt,
    Conclusion,
    FieldChange,
    FollowedTraces,
    Pass,
    SensorRecord,
    Simulator,
    WindowResult,
    WindowStep,
)
from neural_enkf.methods.smoothers.trace_fit import TraceFit
from neural_enkf.models.protocol import State
from neural_enkf.runs.fit_findings import fit_findings
from neural_enkf.runs.forecaster import Forecast
from neural_enkf.runs.loop import Run
from neural_enkf.runs.members import Members
from neural_enkf.runs.observer import Measured
from neural_enkf.runs.pass_records import (
    AHEAD,
    WINDOWS,
    PassCycle,
    PassSummary,
    joined_traces,
    pass_cycles,
    pass_name,
    with_traces,
)
from neural_enkf.runs.points import PointRuns, run_points
from neural_enkf.runs.records import ALONG_TRACES, Cycle, Recorder, Stage, StageArrays
from neural_enkf.runs.sensor_worth import sensor_worth
from neural_enkf.runs.sweeps import Sweep
from neural_enkf.sensors.contradictions import without_contradicted_laws
from neural_enkf.sensors.crossings import from_log_scale, on_log_scale
from neural_enkf.sensors.reader import StateReader
from neural_enkf.sensors.traces import TraceReadings
from neural_enkf.support.randomness import generator

log = logging.getLogger(__name__)
SECONDS_UNSAVED = 1.0  # of a pass's cycles, which a kill may lose
MOST_UNSCORED_BYTES = 1 << 20  # of a cycle's fields; larger ones are kept only in their stored form

Rescaling = Callable[[np.ndarray, np.ndarray, float], np.ndarray]  # of predicted times of arrival


class _DonePass(NamedTuple):
    sweep: Sweep
    summary: PassSummary


class RunSimulator(Simulator):
    """Runs a smoother's passes and windows on a run's model, and saves them.

    A resumed smoother starts again from the top. It is handed the saved passes without any solver run, takes
    the same decisions, and so comes to where it was.
    """

    def __init__(self, run: Run) -> None:
        self.run = run
        self.forecaster = run.forecaster
        self.prior = run.plan.prior
        if not self.prior.names:
            raise InputError(
                f"{run.experiment.place}: prior: is missing, and {run.experiment.method_name} updates it"
            )
        self._used = run.series.used_cycles
        self._prior_pass = Sweep(run.checkpoints, pass_name(0))
        self._kept: list[_DonePass] = []  # the prior's pass, the one before the last, and the last
        self._pass_count = 0
        self._ahead: Sweep | None = None
        self._windows: Sweep | None = None
        self._recorder: Recorder | None = None
        self._readings: list[TraceReadings] = []  # of each window
        self._cycles_run = 0.0
        self._cycles_ahead = 0.0  # those of them that were only forecast
        self._seconds = 0.0  # of all passes
        self._point_calls = 0
        self._attempted: list[Members] = []  # in the present window

    # Passes.

    @property
    def prior_scores(self) -> np.ndarray:
        return self._scores_of(self.run.plan.first)

    def start(self) -> tuple[SensorRecord, Pass]:
        # It goes on to the end, as it is the run without assimilation too.
        done = self._run_pass(self._prior_pass, self.run.plan.first, self.run.cycles)
        assert done and self._prior_pass.members
        self._cycles_ahead = self.run.cycles - self._used
        self._recorder = self._prior_pass.record(1).recorder
        return self._record(), done

    def _record(self) -> SensorRecord:
        series = self.run.series
        sizes = [readings.times.size for readings in self._readings]
        window_of = np.repeat(np.arange(1, self.run.cycles + 1), sizes)
        unused = series.withheld[:, None] | (window_of > series.used_cycles)
        readings = TraceReadings.joined(self._readings).without(unused)
        source = f"{self.run.experiment.place}: observations"
        arrivals = np.flatnonzero(series.is_arrival).tolist()
        return SensorRecord(readings, window_of, series.borders, self._used, series.names, source, arrivals)

    def rerun(self, scores: np.ndarray) -> Pass:
        done = self._rerun(scores, may_fail=False)
        assert done
        return done

    def try_rerun(self, scores: np.ndarray) -> Pass | None:
        return self._rerun(scores, may_fail=True)

    def _rerun(self, scores: np.ndarray, may_fail: bool) -> Pass | None:
        for replaced in self._kept[1:-1]:
            replaced.sweep.discard(self.run.model.forget)
        del self._kept[1:-1]
        members = self._last.summary.members
        parameters = self.prior.updated(members.parameters, self.prior.names, scores)
        start = replace(members, parameters=parameters, cycles_run=self._cycles_run)
        sweep = Sweep(self.run.checkpoints, pass_name(self._pass_count))
        return self._run_pass(sweep, start, self._used, may_fail)

    def take_back(self) -> None:
        if self._windows:
            self._windows = None  # its checkpoints stay, so that a resumed run need not repeat it
        else:
            self._kept.pop().sweep.discard(self.run.model.forget)

    def forecast(self) -> np.ndarray:
        numbers = self._last.summary.members.numbers
        return self._comparable(joined_traces(self._plain_cycles(), numbers), self._readings)

    @property
    def windows_left(self) -> float:
        return self.run.experiment.method.runs * self._used - (self._cycles_run - self._cycles_ahead)

    def tell(self, line: str) -> None:
        self.run.progress.say(line + self.run.outlook(self._last.summary.members))

    @property
    def _last(self) -> _DonePass:
        return self._kept[-1]

    def _run_pass(self, sweep: Sweep, start: Members, windows: int, may_fail: bool = False) -> Pass | None:
        checkpoints = self.run.checkpoints
        key = f"pass-{self._pass_count}"
        self._pass_count += 1
        if not checkpoints.has(key):
            try:
                checkpoints.save(key, self._new_pass(sweep, start, windows))
            except (SolverError, DivergenceError) as error:
                if not may_fail or not self._model_still_runs():
                    raise
                log.warning("pass %d has failed, and is taken back: %s", self._pass_count, error)
                checkpoints.save(key, None)
        summary = checkpoints.read(key)
        if summary is None:
            sweep.discard(self.run.model.forget)
            self._cycles_run += windows
            return None

        self._kept.append(_DonePass(sweep, summary))
        self._cycles_run = summary.members.cycles_run
        self._seconds = summary.seconds
        if not self._readings:
            self._readings = [cycle.measured.traces for cycle in self._prior_pass.records()]
        return self._as_pass(summary)

    def _model_still_runs(self) -> bool:
        """Repeat a step that once worked. If it fails now, the parameters are not the cause."""
        members = self._last.summary.members
        step = self.run.plan.steps(1, members)[int(members.numbers[0])]
        return isinstance(self.forecaster.alone(step, None), State)

    def _as_pass(self, summary: PassSummary) -> Pass:
        members = summary.members
        predicted = self._comparable(summary.predicted, self._readings[: self._used])
        return Pass(members.numbers, self._scores_of(members), predicted, summary.interpolation_error)

    def _scores_of(self, members: Members) -> np.ndarray:
        scores = self.prior.scores(members.parameters, self.prior.names)
        assert scores is not None
        return scores

    def _new_pass(self, sweep: Sweep, start: Members, windows: int) -> PassSummary:
        began = time.perf_counter()
        title = f"pass {self._pass_count}, "
        end = self.run.extend(
            sweep, self._pass_cycle, start, windows, title=title, seconds_unsaved=SECONDS_UNSAVED
        )
        # A member that is lost only in the forecast still counts.
        left = start.among(sweep.record(self._used).stage.numbers)
        traces = []
        errors = []
        for cycle in islice(sweep.records(), self._used):
            traces.append(cycle.traces_of(left.numbers))
            errors.append(cycle.interpolation_error)
        return PassSummary(
            replace(end, numbers=left.numbers, parameters=left.parameters, states=(), truth=None),
            np.concatenate(traces, axis=-1),
            np.hstack(errors),
            self._seconds + time.perf_counter() - began,
        )

    def _pass_cycle(self, number: int, members: Members) -> tuple[PassCycle, Members]:
        forecast = self.forecaster.advance(number, members)
        measured = None
        if self._kept:
            readings = self._readings[number - 1]
        else:
            _, measured = self.run.observer.measure(forecast)
            assert measured.traces
            readings = measured.traces
        forecast = self.run.observer.awaited(forecast, readings)
        traces, interpolation_error = self.run.observer.predict(forecast, readings)
        self._recorder = self._recorder or Recorder.of(self.forecaster, forecast)
        stage = self._stage(forecast, traces, measured)
        recorder = self._recorder if measured and number == 1 else None
        return PassCycle(stage, measured, recorder, interpolation_error), forecast.members

    def _stage(
        self, forecast: Forecast, traces: np.ndarray, measured: Measured | None = None
    ) -> StageArrays | Stage:
        """Return a cycle's bare arrays, or their stored form if that is smaller."""
        assert self._recorder
        arrays = StageArrays.of(forecast, traces)
        is_large = sum(values.nbytes for values in arrays.fields.values()) > MOST_UNSCORED_BYTES
        if self._recorder.stores_members and not is_large:
            return arrays
        return self._recorder.stage(
            "forecast", forecast.cycle, arrays, measured or self._measured(forecast.cycle)
        )

    def _plain_cycles(self) -> Iterator[PassCycle]:
        """Return the last pass's cycles, and those of its forecast, which is run if it has not been."""
        sweep = self._last.sweep
        assert sweep.members
        if self._ahead is None:
            self._ahead = Sweep(self.run.checkpoints, AHEAD, sweep.done + 1)
            self.run.progress.expect(self.run.cycles - sweep.done)
            start = replace(sweep.members, cycles_run=self._cycles_run)
            end = self.run.extend(self._ahead, self._pass_cycle, start, self.run.cycles, keeps_start=True)
            self._cycles_ahead += end.cycles_run - self._cycles_run
            self._cycles_run = end.cycles_run
        return chain(sweep.records(), self._ahead.records())

    def _measured(self, number: int) -> Measured:
        return self._prior_pass.record(number).measured

    # Single points.

    def run_points(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        checkpoints = self.run.checkpoints
        key = f"points-{self._point_calls}"
        self._point_calls += 1
        windows = self._readings[: self.run.series.used_cycles]
        if checkpoints.has(key):
            points = PointRuns(*checkpoints.read(key))
        else:
            numbers = self._last.summary.members.numbers
            points = run_points(self.run, self.prior.values(scores), numbers, windows)
            checkpoints.save(key, points)
        self._cycles_run += points.cycles_run / self.run.experiment.case.members
        return self._comparable(points.predicted, windows), points.interpolation_error

    @property
    def points_left(self) -> float:
        windows = self.windows_left if self._kept else self.windows_left - self._used
        return self.run.experiment.case.members * windows / self.run.series.used_cycles

    # Windows.

    @property
    def lets_parameters_drift(self) -> bool:
        return bool(self.prior.drifting)

    def drifted(self, members: Members, window: int) -> Members:
        names = self.prior.drifting
        scores = self.prior.scores(members.parameters, names)
        if scores is None:
            return members
        borders = self.run.series.borders
        share = (borders[window] - borders[window - 1]) / (borders[self._used] - borders[0])
        scores = self.prior.drifted(
            scores, names, share, generator(self.run.experiment.seed, "drift", window)
        )
        return replace(members, parameters=self.prior.updated(members.parameters, names, scores))

    def advance(self, members: Members, window: int) -> Attempt:
        readings = self._readings[window - 1]
        forecast = self.forecaster.advance(window, members)
        awaited = self.run.observer.awaited(forecast, readings)
        self._cycles_run += 1 + (awaited.members.cycles_run - forecast.members.cycles_run)
        self._attempted.append(awaited.members)
        predicted, interpolation_error = self.run.observer.predict(awaited, readings)
        return Attempt(awaited.members, self._comparable(predicted, [readings]), interpolation_error)

    def _comparable(self, predicted: np.ndarray, windows: list[TraceReadings]) -> np.ndarray:
        """Return the members' traces in these windows, with any times of arrival on a logarithmic scale."""
        return self._rescaled(predicted, windows, on_log_scale)

    def _rescaled(self, predicted: np.ndarray, windows: list[TraceReadings], scale: Rescaling) -> np.ndarray:
        series = self.run.series
        if not series.arrivals:
            return predicted
        measured = TraceReadings.joined(windows).values[series.is_arrival]
        rescaled = predicted.copy()
        rescaled[:, series.is_arrival] = scale(predicted[:, series.is_arrival], measured, series.start)
        return rescaled

    def changed(self, members: Members, window: int, change: FieldChange, cause: TraceFit | None) -> Members:
        is_real = ~self.run.series.is_candidate  # what a candidate reads must not decide what is analysed
        real_sensors = self.run.series.sensors.where(is_real)
        problem = self.forecaster.problem_of(members.datasets, real_sensors)
        request = self.run.request(window)
        is_model_error = cause is None
        if cause and problem.guesses_laws:
            sensors = StateReader(problem, real_sensors).sensors
            # A reading with an uncertain zero or gain may lie beyond a law that the flow keeps.
            is_of_field = self.run.plan.instruments.are_calibrated & ~self.run.series.is_arrival
            values = cause.only(is_of_field[:, None]).readings.values[is_real]
            problem = without_contradicted_laws(problem, sensors, values, cause.sigma[is_real], request.warn)
        names = [field.name for field in problem.state.fields]

        def apply(ensemble: Ensemble) -> Analysis:
            analysis = change(ensemble, names, request.context)
            if is_model_error:
                problem.bounds.expect(analysis.fields)
            return analysis

        conservation = self.forecaster.conservation
        if is_model_error:
            return conservation.disturbed(problem, apply, request, members, self.prior.drifting)
        return conservation.blended(problem, apply, request, members, self.prior.drifting)

    def run_windows(self, step: WindowStep, last: int, expected_attempts: int) -> FollowedTraces:
        run = self.run
        start = self._last.summary.members
        self._windows = self._windows or Sweep(run.checkpoints, WINDOWS)
        windows = self._windows
        if windows.members:
            self._cycles_run = windows.members.cycles_run
        run.progress.expect(expected_attempts * max(0, self._used - windows.done) + run.cycles - self._used)

        def turn(number: int, members: Members) -> tuple[PassCycle, Members]:
            self._attempted = []
            result = step(number, members, members.model_error)
            return self._window_record(number, result), self._members_after(number, result)

        run.extend(windows, turn, start, last)
        first = []
        best = []
        for cycle in islice(windows.records(), last):
            first.append(cycle.first_traces[start.numbers])
            best.append(cycle.traces_of(start.numbers))
        return FollowedTraces(
            first=np.concatenate(first, axis=-1),
            best=self._comparable(np.concatenate(best, axis=-1), self._readings[:last]),
        )

    def _window_record(self, number: int, result: WindowResult) -> PassCycle:
        assert self._recorder and isinstance(result.analysis, Members)
        traces = self._rescaled(result.best.predicted, [self._readings[number - 1]], from_log_scale)
        stage = self._stage(self.forecaster.read(number, result.analysis), traces)
        first = self._recorder.per_member(result.first.members.numbers, ALONG_TRACES, result.first.predicted)
        error = result.best.interpolation_error
        return PassCycle(stage, None, None, error, first_traces=first.values, model_error=result.model_error)

    def _members_after(self, number: int, result: WindowResult) -> Members:
        """Return the members that go on from a window, and let the model forget its other attempts."""
        members = result.analysis
        assert isinstance(members, Members)
        if result.summary:
            self.run.progress.say(f"cycle {number}: {result.summary}{self.run.outlook(members)}")
        # An attempt with no model error so far repeats the last pass, and shares its folders.
        assert self._last.sweep.members
        kept_folders = {state.folder for state in (*members.states, *self._last.sweep.members.states)}
        for attempt in self._attempted:
            self.run.model.forget(state for state in attempt.states if state.folder not in kept_folders)
        losses = list(dict.fromkeys(loss for attempt in self._attempted for loss in attempt.losses))
        return replace(
            members, model_error=result.next_model_error, losses=losses, cycles_run=self._cycles_run
        )

    # The result.

    def finish(self) -> Members:
        """Run any forecast that is left, and return the last members, with the true run."""
        if not self._windows:
            self._plain_cycles()
        sweeps = (self._windows, self._ahead, self._last.sweep)
        members = next(sweep.members for sweep in sweeps if sweep and sweep.members)
        assert self._prior_pass.members
        return replace(members, truth=self._prior_pass.members.truth, cycles_run=self._cycles_run)

    def findings(self, conclusion: Conclusion) -> list[xr.Dataset]:
        """Return the worth of the sensors, and what the smoother has found of the parameters."""
        plan = self.run.plan
        first = self._as_pass(self._kept[0].summary)
        worth = sensor_worth(plan, self._record(), first, self._as_pass(self._last.summary))
        return [worth, fit_findings(plan, self._last.summary.members, conclusion)]

    def records(self, conclusion: Conclusion) -> Iterator[Cycle]:
        """Yield each cycle's record, after `finish`."""
        analyses = self._windows.records() if self._windows else self._plain_cycles()
        cycles = pass_cycles(self._prior_pass, analyses)
        if conclusion.traces is not None:
            traces = self._rescaled(conclusion.traces, self._readings, from_log_scale)
            numbers = self._last.summary.members.numbers
            cycles = with_traces(cycles, self._prior_pass, self._plain_cycles(), numbers, traces)
        for number, cycle in enumerate(cycles, start=1):
            if self._windows or conclusion.is_model_wrong:
                size = self._windows.record(number).model_error if self._windows else 0.0
                cycle.variables["model_error"] = xr.Variable((), size)
            if number <= self._used:
                own_seconds = cycle.seconds if self._windows else 0.0
                cycle = replace(cycle, seconds=own_seconds + self._seconds / self._used)
            yield cycle

    def prior_records(self) -> Iterator[Cycle]:
        """Yield the records of the prior's pass, which is the run without assimilation."""
        return pass_cycles(self._prior_pass)
