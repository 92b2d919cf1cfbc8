"""The members of a run, side by side through any model. Some of them may fail."""

import logging
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path
from typing import cast

import numpy as np
import xarray as xr

from neural_enkf.ensembles.formats.conventions import physical
from neural_enkf.ensembles.formats.loading import join_members
from neural_enkf.ensembles.problem import Problem
from neural_enkf.errors import DivergenceError, InputError, OutsideError, SolverError
from neural_enkf.models.built_in import FlowModel, WaterModel
from neural_enkf.models.command import CommandModel, Workplace
from neural_enkf.models.flow_settings import Flow
from neural_enkf.models.functions import PythonModel
from neural_enkf.models.protocol import TRUTH, Model, OnStart, State, Step, name_of
from neural_enkf.models.settings import Functions, OwnModel
from neural_enkf.models.tube import TubeModel
from neural_enkf.models.tube_settings import Tube
from neural_enkf.models.water_settings import Water
from neural_enkf.runs.analysis.changes import Change
from neural_enkf.runs.cases.experiment import Experiment
from neural_enkf.runs.cases.priors import Gaussian, Prior, draw
from neural_enkf.runs.progress import Progress
from neural_enkf.sensors.instruments import Instruments
from neural_enkf.sensors.placement import observed_by
from neural_enkf.sensors.recording import Recording
from neural_enkf.sensors.snapshots import Snapshots
from neural_enkf.sensors.tables.table import Table

log = logging.getLogger(__name__)
SHORTEST = 1e-6  # of a window: a step that a member takes even before its own clock has started
PILOTS = 3  # members that may be tried, should the first fail


def model_of(experiment: Experiment, sensors: Table, folder: Path | None) -> Model:
    case, settings = experiment.case, experiment.case.model
    if isinstance(settings, Flow):
        exact = case.truth is not None and case.truth.solution == "exact"
        return FlowModel(settings, exact, case.observations.interval)
    if isinstance(settings, Water):
        return WaterModel(settings, experiment.place)
    if isinstance(settings, Tube):
        return TubeModel(settings)
    if isinstance(settings, Functions):
        return PythonModel(settings, experiment.folder, experiment.place, folder and folder / "logs")
    if folder is None:
        raise InputError("output: is missing, and a model's commands need a folder to run in")
    place = Workplace(
        experiment.folder, folder.resolve(), experiment.fingerprint, experiment.seed, case.members
    )
    return CommandModel(settings, place, sensors, experiment.place)


@dataclass(frozen=True)
class Members:
    """All that one cycle hands to the next. The lost members have no part in it."""

    numbers: np.ndarray
    parameters: np.ndarray  # (member, parameter of the prior)
    states: Sequence[State] = ()  # none before the first forecast
    truth: State | None = None
    weights: np.ndarray | None = None  # of the last analysis's networks
    losses: Sequence[str] = ()  # why the others were lost
    cycles_run: float = 0  # by each member, with its reruns
    model_error: float = 0  # the size that the smoother has found

    @property
    def datasets(self) -> dict[int, xr.Dataset]:
        return {
            number: state.dataset for number, state in zip(self.numbers.tolist(), self.states, strict=True)
        }

    def among(self, numbers: np.ndarray) -> "Members":
        kept = np.isin(self.numbers, numbers)
        states = list(compress(self.states, kept))
        return replace(self, numbers=self.numbers[kept], parameters=self.parameters[kept], states=states)

    @property
    def by_number(self) -> dict[int, State]:
        return dict(zip(self.numbers.tolist(), self.states, strict=False)) | (
            {TRUTH: self.truth} if self.truth else {}
        )

    def analysed(self, problem: Problem, change: Change, parameters: np.ndarray) -> "Members":
        changes = {
            name: physical(change.dataset.variables[name].transpose(problem.members.dimension, ...))
            for name in change.variables
        }
        states = [
            state.with_changes({name: values[index] for name, values in changes.items()})
            for index, state in enumerate(self.states)
        ]
        weights = None if change.weights is None else change.weights.astype(np.float32)
        return replace(self, states=states, parameters=parameters, weights=weights)


class Forecaster:
    def __init__(self, experiment: Experiment, folder: Path | None, threads: int) -> None:
        self.experiment, self.case, self.threads = experiment, experiment.case, threads
        self.series, self.traced = experiment.series()
        self.model, self.source = model_of(experiment, self.series.sensors, folder), experiment.place
        self.instruments = Instruments(self.series.sensors, self.series.names, self.case.observations.clock)
        faults = {name: Gaussian(mean=mean, std=std) for name, (mean, std) in self.instruments.priors.items()}
        if taken := set(faults) & {*self.case.prior, *self.case.known}:
            raise InputError(
                f"{self.source}: prior: the name {min(taken)} is a sensor's parameter; choose another"
            )
        if not self.instruments.are_ideal and not (self.traced and self.case.gives_traces):
            raise InputError(
                f"{self.source}: observations: a clock, zero, gain, response or saturation is heeded only "
                "along traces; use smoother or es-mda, with a model that gives them"
            )
        self.prior = Prior(self.case.prior, faults, self.case.members, experiment.seed)
        self.estimated = [*self.case.estimate, *self.prior.of_sensors]
        self.true_faults = draw(faults, 1, experiment.seed, "true sensors")[0]  # for a twin experiment
        self.first, self.recording = (
            Members(np.arange(self.case.members), self.prior.drawn),
            cast(Recording | None, None),
        )
        self.least_members = getattr(self.case.model, "least_members", None) or max(
            2, (self.case.members + 1) // 2
        )
        self.model.sensors_in, self._placed = self._sensors_in, list[Snapshots]()

    def _sensors_in(self, state: xr.Dataset) -> Snapshots:
        if not self._placed:
            self._placed.append(Snapshots(self.problem_of({0: state, 1: state}), self.series.sensors))
        return self._placed[0]

    def start_recording(self) -> None:
        """One member's first step shows how finely the model samples its sensors."""
        if not self.traced:
            return
        series, resolution = self.series if self.case.gives_traces else self.series.at_analyses(), 0.0
        steps = [
            step._replace(stops=(step.end,))
            for step in self.steps(1, self.first).values()
            if step.member != TRUTH
        ]
        for step in steps[:PILOTS] if self.model.has_clock and self.case.gives_traces else ():
            if not isinstance(state := self.alone(step, None, self.judge_places), str) and state.samples:
                resolution = float(f"{np.median(np.diff(np.union1d(step.start, state.samples[0]))):.6g}")
                break
        self.recording = Recording(series, resolution, self.experiment.seed)

    def parameters_of(self, members: Members) -> dict[int, dict[str, float]]:
        """The prior's. The true run goes along with the first members, and with no rerun of them."""
        drawn = (dict(zip(self.prior.names, row, strict=True)) for row in members.parameters.tolist())
        has_truth = self.case.truth and (members.truth or members is self.first)
        return ({TRUTH: self.true_faults} if has_truth else {}) | dict(
            zip(members.numbers.tolist(), drawn, strict=True)
        )

    def steps(self, cycle: int, members: Members) -> dict[int, Step]:
        """Each on its own clock, so that all states are at the record's time."""
        borders, steps, origin = self.series.borders.tolist(), {}, self.series.start
        stops = self.recording.stops(cycle) if self.recording else ()
        for member, own in self.parameters_of(members).items():
            given = (
                self.case.true_values
                if member == TRUTH
                else self.case.known_values | {name: own[name] for name in self.prior.of_model}
            )
            steps[member] = Step(member, cycle, borders[cycle - 1], borders[cycle], given, stops)
            if offset := self.instruments.offset(own):
                start, end = (
                    max(time + offset, origin + SHORTEST * (time - origin)) if time > origin else origin
                    for time in borders[cycle - 1 : cycle + 1]
                )
                shifted = (*(time + offset for time in stops[:-1] if start < time + offset < end), end)
                steps[member] = Step(member, cycle, start, end, given, shifted if stops else ())
        return steps

    def _as_sensed(self, state: State, last: State | None, parameters: dict[str, float]) -> State:
        """With its samples on the record's clock, and after the sensors' response."""
        if not state.samples or self.instruments.are_ideal:
            return state
        samples = state.samples[0] - self.instruments.offset(parameters), state.samples[1]
        return replace(state, samples=self.instruments.lagged(samples, last.samples if last else None))

    def acting_parameters(self, cycle: int, members: Members) -> list[str]:
        """Those that change a step, and do not only set the start. One member tries each."""
        step, state = self.steps(cycle, members)[int(members.numbers[0])], members.states[0]
        others = dict(zip(self.prior.of_model, members.parameters[1].tolist(), strict=False))
        tries = [step._replace(parameters=step.parameters | {name: other}) for name, other in others.items()]
        usual, *changed = (self.alone(each, state) for each in (step, *tries))

        def fields(outcome: State | str) -> xr.Dataset:
            data = xr.Dataset() if isinstance(outcome, str) else outcome.dataset
            return data[[name for name, array in data.items() if array.size > 1]]

        return [
            name for name, own in zip(others, changed, strict=True) if not fields(own).equals(fields(usual))
        ]

    def problem_of(self, states: dict[int, xr.Dataset]) -> Problem:
        """The members' times are judged as they finish, and their failures are reported with their logs."""
        named = {Path(name_of(member)): state for member, state in states.items()}
        file = getattr(self.case.model, "state", None)
        joined = join_members(named, skip_failed=True, fields_apart=True)
        forecast = replace(joined, source=f"the state ({file})" if file else "the model's state")
        options = (self.model.options or self.case).model_copy(update={"skip_failed": True})
        problem = Problem(
            forecast,
            observed_by(self.series.sensors),
            options,
            lambda text: None,
            declared=self.model.declared,
            one_time=False,
        )
        if len(problem.members.names) != len(states):
            raise InputError(f"{self.source}: model: a state must hold one member, and not an ensemble")
        return problem

    def advance(self, cycle: int, members: Members, progress: Progress) -> tuple[Members, Problem]:
        steps, last = self.steps(cycle, members), members.by_number
        is_untried = members is self.first and isinstance(self.case.model, OwnModel)
        progress.begin(len(steps))
        outcomes = self._pilot(steps[0]) if is_untried else {}
        if outcomes:
            progress.member_done()
        others = [step for step in steps.values() if step.member not in outcomes]
        outcomes |= self._side_by_side(others, last, on_done=progress.member_done)
        for member, own in self.parameters_of(members).items():
            if not isinstance(outcome := outcomes[member], str):
                outcomes[member] = self._as_sensed(outcome, last.get(member), own)
        if isinstance(truth := outcomes.pop(TRUTH, None), str):
            raise SolverError(f"cycle {cycle}: {self.model.explain(TRUTH, truth)}")
        failed = {member: cause for member, cause in outcomes.items() if isinstance(cause, str)}
        states = {member: state for member, state in sorted(outcomes.items()) if not isinstance(state, str)}
        if len(states) >= self.least_members:
            problem = self.problem_of({member: state.dataset for member, state in states.items()})
            failed |= {list(states)[index]: cause for index, cause in problem.members.failed.items()}
        causes = [self.model.explain(member, cause) for member, cause in sorted(failed.items())]
        if (alive := ~np.isin(members.numbers, list(failed))).sum() < self.least_members:
            raise SolverError(
                f"cycle {cycle}: only {alive.sum()} members are left, "
                f"and model.least_members is {self.least_members}."
                + " Nothing is lost, and the same command tries them again." * bool(self.model.logs)
                + "".join(f"\n{cause}" for cause in causes[:5])
            )
        for cause in causes:
            log.warning("cycle %d: dropped %s", cycle, cause)
        left = members.among(members.numbers[alive])
        left = replace(
            left,
            states=[states[member] for member in left.numbers.tolist()],
            truth=truth,
            losses=[*members.losses, *causes],
            cycles_run=members.cycles_run + 1,
        )
        return left, self.problem_of(left.datasets) if problem.members.failed else problem

    def _attempt(self, step: Step, state: State | None, on_start: OnStart | None = None) -> State | str:
        try:
            return self.model.attempt(step, state, on_start)
        except DivergenceError as error:
            # For a filter, a built-in solver that cannot go on is the result.
            if self.experiment.method.reruns and step.member != TRUTH:
                return str(error)
            whose = "the truth" if step.member == TRUTH else f"member {step.member}"
            raise DivergenceError(f"forecast of {whose}: {error}") from error

    def alone(self, step: Step, state: State | None, on_start: OnStart | None = None) -> State | str:
        return self._side_by_side([step], {step.member: state}, on_start)[step.member]

    def _side_by_side(
        self,
        steps: list[Step],
        last: Mapping[int, State | None],
        on_start: OnStart | None = None,
        on_done: Callable[[], None] = lambda: None,
    ) -> dict[int, State | str]:
        def attempt(step: Step) -> State | str:
            outcome = self._attempt(step, last.get(step.member), on_start)
            on_done()
            return outcome

        workers = len(steps) if self.model.is_remote else self.threads
        pool = ThreadPoolExecutor(workers)
        try:
            # One worker is this thread, so that Ctrl-C and a debugger reach a Python model.
            outcomes = (pool.map if workers > 1 or self.model.is_remote else map)(attempt, steps)
            return {step.member: outcome for step, outcome in zip(steps, outcomes, strict=True)}
        except BaseException:
            self.model.interrupt()
            raise
        finally:
            pool.shutdown(cancel_futures=True)

    def judge_places(self, read: Callable[[], xr.Dataset]) -> None:
        """A first state may lack what the sensors read, so only their places are judged by it."""
        try:
            Snapshots(self.problem_of(dict.fromkeys((0, 1), read())), self.series.sensors)
        except OutsideError:
            raise
        except InputError:
            pass

    def _pilot(self, step: Step) -> dict[int, State | str]:
        """One member ahead of the others, so that a sensor outside the domain wastes no ensemble."""
        if not isinstance(outcome := self.alone(step, None, self.judge_places), str):
            self._sensors_in(outcome.dataset)
        return {step.member: outcome}
