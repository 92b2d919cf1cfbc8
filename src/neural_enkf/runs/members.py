"""The members of a run, side by side through any model. Some of them may fail."""

import logging
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import xarray as xr

from neural_enkf.analyses.door import Outcome
from neural_enkf.analyses.problem import Problem
from neural_enkf.analyses.snapshots import Snapshots
from neural_enkf.cases.experiment import Experiment
from neural_enkf.cases.priors import Prior
from neural_enkf.errors import DivergenceError, InputError, OutsideError, SolverError
from neural_enkf.files.conventions import physical
from neural_enkf.files.ensembles import join_members
from neural_enkf.models.built_in import FlowModel, WaterModel
from neural_enkf.models.command import CommandModel, Workplace
from neural_enkf.models.flow_settings import Flow
from neural_enkf.models.functions import PythonModel
from neural_enkf.models.protocol import TRUTH, Model, State, Step, name_of
from neural_enkf.models.settings import Functions, OwnModel
from neural_enkf.models.water_settings import Water
from neural_enkf.observing.series import Series

log = logging.getLogger(__name__)


def model_of(experiment: Experiment, folder: Path | None) -> Model:
    case, settings = experiment.case, experiment.case.model
    if isinstance(settings, Flow):
        exact = case.truth is not None and case.truth.solution == "exact"
        return FlowModel(settings, exact, case.observations.interval)
    if isinstance(settings, Water):
        return WaterModel(settings, experiment.place)
    if isinstance(settings, Functions):
        return PythonModel(settings, experiment.folder, experiment.place, folder and folder / "logs")
    if folder is None:
        raise InputError("output: is missing, and a model's commands need a folder to run in")
    place = Workplace(
        experiment.folder, folder.resolve(), experiment.fingerprint, experiment.seed, case.members
    )
    return CommandModel(settings, place, experiment.place)


@dataclass(frozen=True)
class Members:
    """All that one cycle hands to the next. The lost members have no part in it."""

    numbers: np.ndarray
    parameters: np.ndarray  # (member, parameter of the prior)
    states: Sequence[State] = ()  # none before the first forecast
    truth: State | None = None
    weights: np.ndarray | None = None  # of the last analysis's networks
    losses: Sequence[str] = ()  # why the others were lost

    @property
    def by_number(self) -> dict[int, State]:
        return dict(zip(self.numbers.tolist(), self.states, strict=False)) | (
            {TRUTH: self.truth} if self.truth else {}
        )

    def analysed(self, outcome: Outcome, parameters: np.ndarray) -> "Members":
        members, weights = outcome.problem.members, outcome.report.weights
        changes = {
            name: physical(outcome.dataset.variables[name].transpose(members.dimension, ...))
            for name in outcome.changed
        }
        states = [
            state.with_changes({name: values[index] for name, values in changes.items()})
            for state, index in zip(self.states, members.sound, strict=True)
        ]
        weights = None if weights is None else weights.astype(np.float32)
        return replace(self, states=states, parameters=parameters, weights=weights)


class Forecaster:
    def __init__(self, experiment: Experiment, series: Series, folder: Path | None, threads: int) -> None:
        self.case, self.source, self.series, self.threads = experiment.case, experiment.place, series, threads
        self.model, self.prior = (
            model_of(experiment, folder),
            Prior(self.case.prior, self.case.members, experiment.seed),
        )
        self.first = Members(np.arange(self.case.members), self.prior.drawn)
        self.least_members = getattr(self.case.model, "least_members", None) or max(
            2, (self.case.members + 1) // 2
        )

    def steps(self, cycle: int, members: Members) -> dict[int, Step]:
        drawn = (dict(zip(self.prior.names, row, strict=True)) for row in members.parameters.tolist())
        parameters = {TRUTH: self.case.true_values} if self.case.truth else {}
        parameters |= zip(
            members.numbers.tolist(), (self.case.known_values | own for own in drawn), strict=True
        )
        start, end = [0.0, *self.series.times.tolist()][cycle - 1 : cycle + 1]
        return {member: Step(member, cycle, start, end, own) for member, own in parameters.items()}

    def problem_of(self, states: dict[int, xr.Dataset]) -> Problem:
        """The members' times are judged as they finish, and their failures are reported with their logs."""
        named = {Path(name_of(member)): state for member, state in states.items()}
        file = getattr(self.case.model, "state", None)
        joined = join_members(named, skip_failed=True, fields_apart=True)
        forecast = replace(joined, source=f"the state ({file})" if file else "the model's state")
        options = (self.model.options or self.case).model_copy(update={"skip_failed": True})
        problem = Problem(
            forecast,
            self.series.sensors,
            options,
            lambda text: None,
            declared=self.model.declared,
            one_time=False,
        )
        if len(problem.members.names) != len(states):
            raise InputError(f"{self.source}: model: a state must hold one member, and not an ensemble")
        return problem

    def advance(self, cycle: int, members: Members) -> tuple[Members, Problem]:
        steps, last = self.steps(cycle, members), members.by_number
        outcomes = (
            self._pilot(steps[0]) if not last and 0 in steps and isinstance(self.case.model, OwnModel) else {}
        )
        outcomes |= self._side_by_side([step for step in steps.values() if step.member not in outcomes], last)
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
        numbers, losses = members.numbers[alive], [*members.losses, *causes]
        kept = [states[member] for member in numbers.tolist()]
        return Members(numbers, members.parameters[alive], kept, truth, members.weights, losses), problem

    def _side_by_side(self, steps: list[Step], last: dict[int, State]) -> dict[int, State | str]:
        def attempt(step: Step) -> State | str:
            try:
                return self.model.attempt(step, last.get(step.member))
            except DivergenceError as error:
                whose = "the truth" if step.member == TRUTH else f"member {step.member}"
                raise DivergenceError(f"forecast of {whose}: {error}") from error

        workers = len(steps) if self.model.is_remote else self.threads
        pool = ThreadPoolExecutor(workers)
        try:
            # One worker is this thread, so that Ctrl-C and a debugger reach a Python model.
            outcomes = (pool.map if workers > 1 else map)(attempt, steps)
            return {step.member: outcome for step, outcome in zip(steps, outcomes, strict=True)}
        except BaseException:
            self.model.interrupt()
            raise
        finally:
            pool.shutdown(cancel_futures=True)

    def _pilot(self, step: Step) -> dict[int, State | str]:
        """One member ahead of the others, so that a sensor outside the domain wastes no ensemble."""

        def place_sensors(state: xr.Dataset) -> None:
            Snapshots(self.problem_of({0: state, 1: state}), self.series.sensors)

        def on_start(read: Callable[[], xr.Dataset]) -> None:
            # A first state may lack what the sensors read, so only their places are judged by it.
            try:
                place_sensors(read())
            except OutsideError:
                raise
            except InputError:
                pass

        if not isinstance(outcome := self.model.attempt(step, None, on_start), str):
            place_sensors(outcome.dataset)
        return {step.member: outcome}
