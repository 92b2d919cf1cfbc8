"""A run as a smoother sees it: something that starts and advances an ensemble."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import xarray as xr

from neural_enkf.ensembles.ensemble import Ensemble
from neural_enkf.errors import InputError
from neural_enkf.methods.filter import Analysis
from neural_enkf.methods.smoothers.protocol import (
    Attempt,
    FieldChange,
    MemberStates,
    Pass,
    SensorRecord,
    Simulator,
    WindowResult,
    WindowStep,
)
from neural_enkf.methods.smoothers.trace_fit import TraceFit
from neural_enkf.models.protocol import State
from neural_enkf.runs.loop import Run
from neural_enkf.runs.members import Members
from neural_enkf.runs.observer import Measured
from neural_enkf.runs.pass_records import PassCycle, PassSummary, in_order, pass_cycles, pass_name
from neural_enkf.runs.points import PointRuns, run_points
from neural_enkf.runs.records import Cycle, Recorder, Stage, StageArrays
from neural_enkf.runs.sensor_worth import sensor_worth
from neural_enkf.runs.sweeps import Sweep
from neural_enkf.sensors.contradictions import without_contradicted_laws
from neural_enkf.sensors.crossings import from_log_scale, on_log_scale
from neural_enkf.sensors.reader import StateReader
from neural_enkf.sensors.traces import TraceReadings

SECONDS_UNSAVED = 1.0  # of a pass's cycles, which a kill may lose
MOST_UNSCORED_BYTES = 1 << 20  # of a cycle's fields; larger ones are kept only in their stored form
WINDOWS = ""  # the name of the sweep that follows the passes

Rescaling = Callable[[np.ndarray, np.ndarray, float], np.ndarray]  # of predicted times of arrival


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
        self._passes: list[PassSummary] = []
        self._prior_pass = Sweep(run.checkpoints, pass_name(0))
        self._last_pass = self._prior_pass
        self._last_whole_pass: tuple[PassSummary, int] | None = None  # with the number of its windows
        self._windows: Sweep | None = None
        self._recorder: Recorder | None = None
        self._readings: list[TraceReadings] = []  # of each window
        self._cycles_run = 0.0
        self._point_calls = 0
        self._attempted: list[Members] = []  # in the present window

    # Passes.

    @property
    def prior_scores(self) -> np.ndarray:
        return self._scores_of(self.run.plan.first)

    def start(self) -> tuple[SensorRecord, Pass]:
        done = self._run_pass(self.run.plan.first, self.run.cycles)
        assert self._prior_pass.members
        self._prior_pass.members = replace(self._prior_pass.members, states=())  # only its truth is needed
        self._recorder = self._prior_pass.record(1).recorder
        return self._record(), done

    def _record(self) -> SensorRecord:
        series = self.run.series
        sizes = [readings.times.size for readings in self._readings]
        window_of = np.repeat(np.arange(1, self.run.cycles + 1), sizes)
        unused = series.withheld[:, None] | (window_of > series.used_cycles)
        readings = TraceReadings.joined(self._readings).without(unused)
        source = f"{self.run.experiment.place}: observations"
        return SensorRecord(readings, window_of, series.borders, series.used_cycles, series.names, source)

    def rerun(self, scores: np.ndarray, windows: int) -> Pass:
        members = self._passes[-1].members
        parameters = self.prior.updated(members.parameters, self.prior.names, scores)
        replaced = self._last_pass
        self._last_pass = Sweep(self.run.checkpoints, pass_name(len(self._passes)))
        done = self._run_pass(replace(members, parameters=parameters, cycles_run=self._cycles_run), windows)
        if replaced is not self._prior_pass:
            replaced.discard(self.run.model.forget)
        return done

    @property
    def windows_left(self) -> float:
        allowed = (self.run.experiment.method.runs - 1) * self.run.cycles + self.run.series.used_cycles
        return allowed - self._cycles_run

    def tell(self, line: str) -> None:
        self.run.progress.say(line + self.run.outlook(self._passes[-1].members))

    def _run_pass(self, start: Members, windows: int) -> Pass:
        checkpoints = self.run.checkpoints
        key = f"pass-{len(self._passes)}"
        if checkpoints.has(key):
            summary = checkpoints.read(key)
        else:
            summary = self._new_pass(start, windows)
            checkpoints.save(key, summary)
        self._passes.append(summary)
        if windows >= self.run.series.used_cycles:
            self._last_whole_pass = (summary, windows)
        self._cycles_run = summary.members.cycles_run
        if not self._readings:
            self._readings = [cycle.measured.traces for cycle in self._prior_pass.records()]
        return self._as_pass(summary, windows)

    def _as_pass(self, summary: PassSummary, windows: int) -> Pass:
        members = summary.members
        predicted = self._comparable(summary.predicted, self._readings[:windows])
        return Pass(
            windows, members.numbers, self._scores_of(members), predicted, summary.interpolation_error
        )

    def _scores_of(self, members: Members) -> np.ndarray:
        scores = self.prior.scores(members.parameters, self.prior.names)
        assert scores is not None
        return scores

    def _new_pass(self, start: Members, windows: int) -> PassSummary:
        began = time.perf_counter()
        title = f"pass {len(self._passes) + 1}, "
        sweep = self._last_pass
        members = self.run.extend(
            sweep, self._pass_cycle, start, windows, title=title, seconds_unsaved=SECONDS_UNSAVED
        )
        traces = []
        errors = []
        for cycle in sweep.records():
            traces.append(cycle.traces_of(members.numbers))
            errors.append(cycle.interpolation_error)
        earlier_seconds = self._passes[-1].seconds if self._passes else 0.0
        return PassSummary(
            replace(members, states=(), truth=None),
            np.concatenate(traces, axis=-1),
            np.hstack(errors),
            earlier_seconds + time.perf_counter() - began,
        )

    def _pass_cycle(self, number: int, members: Members) -> tuple[PassCycle, Members]:
        forecast = self.forecaster.advance(number, members)
        measured = None
        if self._passes:
            readings = self._readings[number - 1]
        else:
            _, measured = self.run.observer.measure(forecast)
            assert measured.traces
            readings = measured.traces
        forecast = self.run.observer.awaited(forecast, readings)
        traces, interpolation_error = self.run.observer.predict(forecast, readings)
        self._recorder = self._recorder or Recorder.of(self.forecaster, forecast)
        arrays = StageArrays.of(forecast, traces)
        stage: StageArrays | Stage = arrays
        is_large = sum(values.nbytes for values in arrays.fields.values()) > MOST_UNSCORED_BYTES
        if is_large or not self._recorder.stores_members:
            stage = self._recorder.stage("forecast", number, arrays, measured or self._measured(number))
        recorder = self._recorder if measured and number == 1 else None
        return PassCycle(stage, measured, recorder, interpolation_error), forecast.members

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
            numbers = self._passes[-1].members.numbers
            points = run_points(self.run, self.prior.values(scores), numbers, windows)
            checkpoints.save(key, points)
        self._cycles_run += points.cycles_run / self.run.experiment.case.members
        return self._comparable(points.predicted, windows), points.interpolation_error

    @property
    def points_left(self) -> float:
        windows = self.windows_left if self._passes else self.windows_left - self.run.cycles
        return self.run.experiment.case.members * windows / self.run.series.used_cycles

    # Windows.

    @property
    def model_parameters(self) -> list[str]:
        return self.prior.of_model

    def acting_parameters(self) -> list[str]:
        """One member takes its next step as it is, and then once with each of another member's values."""
        members = self._last_pass.members
        assert members
        state = members.states[0]
        step = self.run.plan.steps(self._last_pass.done + 1, members)[int(members.numbers[0])]
        usual = _fields_of(self.forecaster.alone(step, state))
        acting = []
        for name, other_value in zip(self.prior.of_model, members.parameters[1].tolist(), strict=False):
            changed_step = step._replace(parameters=step.parameters | {name: other_value})
            if not _fields_of(self.forecaster.alone(changed_step, state)).equals(usual):
                acting.append(name)
        self._cycles_run += (1 + len(self.prior.of_model)) / self.run.experiment.case.members
        return acting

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

    def changed(
        self,
        members: Members,
        window: int,
        change: FieldChange,
        parameters: list[str],
        cause: TraceFit | None,
    ) -> Members:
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
            return conservation.disturbed(problem, apply, request, members, parameters)
        return conservation.blended(problem, apply, request, members, parameters)

    def run_windows(self, step: WindowStep, expected_attempts: int) -> None:
        run = self.run
        start = self._last_pass.members
        assert start
        first = self._last_pass.done + 1
        self._windows = Sweep(run.checkpoints, WINDOWS, first)
        if self._windows.members:
            self._cycles_run = self._windows.members.cycles_run
        ahead = run.cycles - run.series.used_cycles
        run.progress.expect(expected_attempts * (run.series.used_cycles + 1 - first) + ahead)

        def turn(number: int, members: Members) -> tuple[Cycle, Members]:
            self._attempted = []
            result = step(number, members, members.model_error)
            return self._window_record(number, result, members), self._members_after(number, result)

        run.extend(self._windows, turn, start, run.cycles, keeps_start=True)

    def _window_record(self, number: int, result: WindowResult, start: Members) -> Cycle:
        assert self._recorder
        measured = self._measured(number)
        forecast = self._stage(
            "forecast", number, result.forecast.members, self._traces(result.forecast, number)
        )
        analysis = forecast
        if number <= self.run.series.used_cycles:
            analysis = self._stage("analysis", number, result.analysis, self._traces(result.best, number))
        record = self._recorder.cycle(number, forecast, analysis, measured)
        if result.model_error is not None:
            record.variables["model_error"] = xr.Variable((), result.model_error)
        if result.widened_start:
            traces = self._last_pass.record(number - 1).traces_of(start.numbers)
            earlier_analysis = self._stage("analysis", number - 1, result.widened_start, traces)
            record = replace(record, earlier_analysis=earlier_analysis)
        return record

    def _traces(self, attempt: Attempt, number: int) -> np.ndarray:
        """Return an attempt's traces as they are stored, with plain times of arrival."""
        return self._rescaled(attempt.predicted, [self._readings[number - 1]], from_log_scale)

    def _stage(self, name: str, number: int, members: MemberStates, traces: np.ndarray) -> Stage:
        assert self._recorder and isinstance(members, Members)
        forecast = self.forecaster.read(number, members)
        return self._recorder.stage(name, number, StageArrays.of(forecast, traces), self._measured(number))

    def _members_after(self, number: int, result: WindowResult) -> Members:
        """Return the members that go on from a window, and let the model forget its other attempts."""
        members = result.analysis
        assert isinstance(members, Members)
        if result.summary:
            self.run.progress.say(f"cycle {number}: {result.summary}{self.run.outlook(members)}")
        kept_folders = {state.folder for state in members.states}
        for attempt in self._attempted:
            self.run.model.forget(state for state in attempt.states if state.folder not in kept_folders)
        losses = list(dict.fromkeys(loss for attempt in self._attempted for loss in attempt.losses))
        return replace(
            members, model_error=result.next_model_error, losses=losses, cycles_run=self._cycles_run
        )

    # The result.

    def finish(self) -> Members:
        """Forecast the cycles that the smoother has left, and return the last members with the true run."""
        if self._windows is None:
            self.run_windows(self._plain_window, expected_attempts=1)
        assert self._windows and self._prior_pass.members
        members = self._windows.members or self._last_pass.members
        assert members
        return replace(members, truth=self._prior_pass.members.truth)

    def worth(self) -> xr.Dataset:
        """Return the worth of the sensors, from the last pass that went through all readings."""
        assert self._last_whole_pass
        first = self._as_pass(self._passes[0], self.run.cycles)
        return sensor_worth(self.run.plan, self._record(), first, self._as_pass(*self._last_whole_pass))

    def records(self) -> Iterator[Cycle]:
        """Yield each cycle's record, after `finish`."""
        assert self._windows
        seconds = self._passes[-1].seconds / self._last_pass.done
        return in_order(pass_cycles(self._prior_pass, self._last_pass, seconds), self._windows.records())

    def prior_records(self) -> Iterator[Cycle]:
        """Yield the records of the prior's pass, which is the run without assimilation."""
        return pass_cycles(self._prior_pass, self._prior_pass)

    def _plain_window(self, number: int, members: Members, _size: float) -> WindowResult:
        attempt = self.advance(members, number)
        return WindowResult(attempt, attempt, attempt.members, model_error=None, next_model_error=0.0)


def _fields_of(outcome: State | str) -> xr.Dataset:
    """Return a state without its single numbers, among which a solver may repeat its parameters."""
    if isinstance(outcome, str):
        return xr.Dataset()
    return outcome.dataset[[name for name, array in outcome.dataset.items() if array.size > 1]]
