"""Take the members of a run through a cycle of any model, side by side. Some of them may fail."""

import logging
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import xarray as xr

from neural_enkf.ensembles.formats.loading import join_members
from neural_enkf.ensembles.problem import Problem
from neural_enkf.errors import DivergenceError, InputError, OutsideError, SolverError, Warn
from neural_enkf.models.protocol import (
    NOTICED,
    TRUTH,
    Model,
    OnStart,
    State,
    Step,
    lateness,
    name_of,
    stacked_values,
)
from neural_enkf.runs.cases.experiment import Experiment
from neural_enkf.runs.conservation import WATCHED, Conservation
from neural_enkf.runs.members import Members
from neural_enkf.runs.progress import Progress
from neural_enkf.runs.steps import Plan
from neural_enkf.sensors.confinement import limits_of_places
from neural_enkf.sensors.crossings import Crossings
from neural_enkf.sensors.placement import observed_by
from neural_enkf.sensors.reader import Snapshot, StateReader
from neural_enkf.sensors.recording import Recording
from neural_enkf.sensors.tables.table import Table

log = logging.getLogger(__name__)
PILOTS = 3  # members that may be tried ahead of the others, should the first fail
MOST_CAUSES = 5  # of lost members, in one message

Outcome = State | str  # a member's new state, or why it has none


@dataclass(frozen=True)
class Forecast:
    """The members at a cycle's end, with the way to read them.

    Attributes:
        cycle: The cycle, counted from 1.
        members: Those that are left.
        reader: It reads their states.
        plain_fields: Their fields, if they were taken from the bare arrays. The reader's problem is then
            that of an earlier cycle. If this is None, the problem is that of these very members.
    """

    cycle: int
    members: Members
    reader: StateReader
    plain_fields: Snapshot | None = None

    def fields(self) -> Snapshot:
        """Return the members' fields."""
        return self.plain_fields or self.reader.of(self.reader.problem.layout.dataset)


class Forecaster:
    """Runs the steps of a plan on a model.

    Args:
        experiment: The run's settings.
        plan: It says what each member is to do.
        model: It takes one member through one step.
        threads: How many members run at once on this machine.
        progress: It is told of each member that is done.
    """

    def __init__(
        self, experiment: Experiment, plan: Plan, model: Model, threads: int, progress: Progress
    ) -> None:
        self.experiment = experiment
        self.case = experiment.case
        self.plan = plan
        self.model = model
        self.threads = threads
        self.progress = progress
        self.least_members = self.case.model.members_needed(self.case.members)
        self.model.sensors_in = self._sensors_in
        self.model.must_read_start = plan.instruments.decay
        self._models_reader: StateReader | None = None
        # The last reader that a close look has made, and a state that it reads.
        self._last_look: tuple[StateReader, State] | None = None
        self.conservation = Conservation(experiment, plan, model, self.reader_of)

    def start_recording(self) -> None:
        """Cut the readings into windows, as finely as one member's first step shows the model to resolve."""
        if not self.plan.follows_traces:
            return
        self.confine_places()
        series = self.plan.series
        resolution = 0.0
        if not self.case.gives_traces:
            series = series.at_analyses()
        elif self.model.has_clock:
            resolution = self._time_between_samples()
        self.plan.recording = Recording(series, resolution, self.experiment.seed)
        self.plan.recording.tell()

    def advance(self, cycle: int, members: Members, for_analysis: bool = False) -> Forecast:
        """Take the members through a cycle, and drop those that fail.

        Args:
            cycle: The cycle, counted from 1.
            members: Those at its start.
            for_analysis: Whether the forecast's reader must have the problem of these very members.

        Raises:
            SolverError: The true run has failed, or too few members are left.
        """
        steps = self.plan.steps(cycle, members)
        first_states = self._first_states(steps, members)
        outcomes = self._run_all(steps, members, first_states)
        truth = outcomes.pop(TRUTH, None)
        if isinstance(truth, str):
            raise SolverError(f"cycle {cycle}: {self.model.explain(TRUTH, truth)}")
        failed = {member: cause for member, cause in outcomes.items() if isinstance(cause, str)}
        states = {member: state for member, state in sorted(outcomes.items()) if isinstance(state, State)}

        plain_fields = None if for_analysis else self.plain_fields(list(states.values()))
        problem = None
        if plain_fields is None and len(states) >= self.least_members:
            problem = self.problem_of({member: state.dataset for member, state in states.items()})
            for index, cause in problem.members.failed.items():
                failed[list(states)[index]] = cause

        left = self._without(failed, members, cycle) if failed else members
        left = replace(
            left,
            states=[states[member] for member in left.numbers.tolist()],
            truth=truth,
            cycles_run=members.cycles_run + 1,
        )
        self._warn_if_late(left.states[0], steps[int(left.numbers[0])])
        if plain_fields is not None:
            assert self._last_look
            forecast = Forecast(cycle, left, self._last_look[0], plain_fields)
        else:
            if problem is None or problem.members.failed:
                problem = self.problem_of(left.datasets)
            forecast = self._closely_read(cycle, left, problem)
        watched = self.conservation.watched(cycle, members, left, forecast.reader.problem, first_states)
        return replace(forecast, members=watched)

    def read(self, cycle: int, members: Members, closely: bool = False) -> Forecast:
        """Return sound members as a forecast. If `closely`, its reader has their own problem."""
        plain_fields = None if closely else self.plain_fields(list(members.states))
        if plain_fields is None:
            return self._closely_read(cycle, members, self.problem_of(members.datasets))
        assert self._last_look
        return Forecast(cycle, members, self._last_look[0], plain_fields)

    def plain_fields(self, states: list[State]) -> Snapshot | None:
        """Return the fields of states that are plainly like those of the last close look, or else None.

        A close look joins the states in a Dataset and checks it, which costs more than a short window's flow.
        """
        if self._last_look is None or not states:
            return None
        reader, known_state = self._last_look
        variables = reader.problem.layout.sites
        if reader.places is None or not all(state.has_form_of(known_state, variables) for state in states):
            return None
        return reader.of_arrays(stacked_values(states, variables))

    def problem_of(self, states: Mapping[int, xr.Dataset], sensors: Table | None = None) -> Problem:
        """Join the states, given by their members' numbers, and take a close look at them.

        Broken members are marked in the problem, and not refused. Their times were judged as they finished.
        What counts as observed is what the `sensors` read, which by default are all of the run's.
        """
        named = {Path(name_of(member)): state for member, state in states.items()}
        joined = join_members(named, skip_failed=True, fields_apart=True)
        file = self.case.model.state_file
        source = f"the state ({file})" if file else "the model's state"
        options = self.model.options or self.case
        options = options.model_copy(update={"skip_failed": True, "laws": self.case.laws})
        if len(set(map(id, states.values()))) == 1:  # copies of one state have no number per member
            options = options.model_copy(update={"parameters": []})
        problem = Problem(
            replace(joined, source=source),
            observed_by(sensors or self.plan.series.sensors),
            options,
            lambda text: None,
            declared=self.model.declared,
            one_time=False,
        )
        if len(problem.members.names) != len(states):
            raise InputError(
                f"{self.experiment.place}: model: a state must hold one member, and not an ensemble"
            )
        return problem

    def reader_of(self, state: xr.Dataset, warn: Warn = lambda text: None) -> StateReader:
        """Place the sensors in a single state."""
        return StateReader(self.problem_of({0: state, 1: state}), self.plan.series.sensors, warn)

    def judge_places(self, read_state: Callable[[], xr.Dataset]) -> None:
        """Refuse a sensor outside a first state. That may lack what is observed, which is no fault."""
        try:
            self.reader_of(read_state())
        except OutsideError:
            raise
        except InputError:
            pass

    def alone(self, step: Step, state: State | None, on_start: OnStart | None = None) -> Outcome:
        """Take one member through one step, outside the run's cycles."""
        return self.side_by_side([step], {step.member: state}, on_start)[step.member]

    def _closely_read(self, cycle: int, members: Members, problem: Problem) -> Forecast:
        reader = StateReader(problem, self.plan.series.sensors, self.progress.warner(cycle))
        if self.experiment.method.reruns:  # a filter looks closely in each cycle, and would hold it in vain
            self._last_look = (reader, members.states[0])
        return Forecast(cycle, members, reader)

    def _sensors_in(self, state: xr.Dataset) -> StateReader:
        if self._models_reader is None:
            self._models_reader = self.reader_of(state)
        return self._models_reader

    def confine_places(self) -> None:
        """Keep the sensors' uncertain places inside the domain, which one member's first step shows."""
        if not self.plan.instruments.places.priors:
            return
        steps = [step for step in self.plan.steps(1, self.plan.first).values() if step.member != TRUTH]
        for step in steps[:PILOTS]:
            state = self.alone(step._replace(stops=(), places=()), None, self.judge_places)
            if isinstance(state, State):
                problem = self._sensors_in(state.dataset).problem
                self.model.forget([state])
                self.plan.confine(
                    limits_of_places(self.plan.instruments.places, problem), self.experiment.seed
                )
                return

    def _time_between_samples(self) -> float:
        """Return the model's usual time between two samples, or 0 if no pilot gets through."""
        steps = [step for step in self.plan.steps(1, self.plan.first).values() if step.member != TRUTH]
        for step in steps[:PILOTS]:
            state = self.alone(step._replace(stops=(step.end,)), None, self.judge_places)
            if isinstance(state, State) and state.samples:
                times = np.union1d(step.start, state.samples[0])
                return float(f"{np.median(np.diff(times)):.6g}")
        return 0.0

    def _first_states(self, steps: Mapping[int, Step], members: Members) -> dict[int, State]:
        """Return the states that a few members begin the run with, if the model knows them beforehand."""
        if members is not self.plan.first or not self.conservation.is_wanted:
            return {}
        states = {
            number: self.model.first_state(steps[number]) for number in members.numbers[:WATCHED].tolist()
        }
        return {number: state for number, state in states.items() if state}

    def _run_all(
        self, steps: Mapping[int, Step], members: Members, first_states: dict[int, State]
    ) -> dict[int, Outcome]:
        """Take all steps. The state that a user's model begins with is added to `first_states`."""

        def on_start(read_state: Callable[[], xr.Dataset]) -> None:
            self.judge_places(read_state)
            if self.conservation.is_wanted:
                with suppress(InputError):  # a solver need not write a first state that can be read
                    first_states[0] = State(read_state().copy(deep=True))

        last = members.by_number
        self.progress.begin(len(steps))
        outcomes: dict[int, Outcome] = {}
        if members is self.plan.first and self.case.model.is_users_code:
            # One member goes ahead, so that a sensor outside the domain wastes no ensemble.
            pilot = self.alone(steps[0], None, on_start)
            if isinstance(pilot, State):
                self._sensors_in(pilot.dataset)
            outcomes[0] = pilot
            self.progress.member_done()
        others = [step for step in steps.values() if step.member not in outcomes]
        outcomes |= self.side_by_side(others, last, on_done=self.progress.member_done)
        if not self.plan.instruments.are_ideal or self.plan.series.arrivals:
            for member, drawn in self.plan.drawn_values(members).items():
                outcomes[member] = self.as_sensed(outcomes[member], last.get(member), drawn, steps[member])
        return outcomes

    def as_sensed(
        self, outcome: Outcome, last: State | None, drawn: Mapping[str, float], step: Step
    ) -> Outcome:
        """Put a step's samples on the record's clock and through the sensors' response, and note arrivals."""
        if isinstance(outcome, str) or not outcome.samples:
            return outcome
        instruments = self.plan.instruments
        times, values = outcome.samples
        samples = (times - instruments.offset(drawn), values)
        start = self.plan.series.borders[step.cycle - 1]
        earlier = last.samples if last else None
        memory = last.sensor_memory if last else None
        sensed = outcome.with_samples(*instruments.followed(samples, start, earlier, memory))
        return self._with_crossings(sensed, last)

    def _with_crossings(self, state: State, last: State | None) -> State:
        series = self.plan.series
        if not series.arrivals:
            return state
        assert state.samples
        times, values = state.samples
        reader = self._models_reader or self._sensors_in(state.dataset)
        gaps = reader.in_tables_units(values)[:, series.is_arrival] - series.arrivals.thresholds
        before = last.crossings if last else None
        before = before or Crossings.starting_at(float(times[0]), gaps[0])
        return replace(state, crossings=before.after(times, gaps))

    def _without(self, failed: Mapping[int, str], members: Members, cycle: int) -> Members:
        causes = [self.model.explain(member, cause) for member, cause in sorted(failed.items())]
        left = members.among(np.setdiff1d(members.numbers, list(failed)))
        if left.numbers.size < self.least_members:
            message = (
                f"cycle {cycle}: only {left.numbers.size} members are left, "
                f"and model.least_members is {self.least_members}."
            )
            message += self._side_of_failures(members, np.isin(members.numbers, list(failed)))
            if self.model.logs:
                message += " Nothing is lost, and the same command tries them again."
            raise SolverError("\n".join([message, *causes[:MOST_CAUSES]]))
        for cause in causes:
            log.warning("cycle %d: dropped %s", cycle, cause)
        return replace(left, losses=[*members.losses, *causes])

    def _side_of_failures(self, members: Members, has_failed: np.ndarray) -> str:
        """Return a sentence that names a parameter which parts the failed members from the rest, or ""."""
        if min(has_failed.sum(), np.sum(~has_failed)) < 2:
            return ""
        for name, values in zip(self.plan.prior.of_model, members.parameters.T, strict=False):
            sound = values[~has_failed]
            if values[has_failed].min() > sound.max():
                return f" Those that failed are all those with {name} above {sound.max():.4g}."
            if values[has_failed].max() < sound.min():
                return f" Those that failed are all those with {name} below {sound.min():.4g}."
        return ""

    def _warn_if_late(self, state: State, step: Step) -> None:
        if not isinstance(state.content, xr.Dataset):  # bare fields name no time
            return
        cause = lateness(state.content, step, NOTICED)
        if cause:
            place = f"cycle {step.cycle}: for {name_of(step.member)}, {cause}; "
            self.progress.warn_once("the states are not at the times asked for", place)

    def _attempt(self, step: Step, state: State | None, on_start: OnStart | None) -> Outcome:
        try:
            return self.model.attempt(step, state, on_start)
        except DivergenceError as error:
            # A smoother only loses a member. For a filter, a built-in solver that cannot go on is the result.
            if self.experiment.method.reruns and step.member != TRUTH:
                return str(error)
            whose = "the truth" if step.member == TRUTH else f"member {step.member}"
            raise DivergenceError(f"forecast of {whose}: {error}") from error

    def side_by_side(
        self,
        steps: list[Step],
        last: Mapping[int, State | None],
        on_start: OnStart | None = None,
        on_done: Callable[[], None] = lambda: None,
    ) -> dict[int, Outcome]:
        """Take members through their steps from their `last` states, and return what became of each."""
        if not steps:
            return {}

        def attempt(step: Step) -> Outcome:
            outcome = self._attempt(step, last.get(step.member), on_start)
            on_done()
            return outcome

        pool = None
        if self.model.is_remote:
            pool = ThreadPoolExecutor(len(steps))
        elif self.threads > 1:
            pool = ThreadPoolExecutor(self.threads)
        try:
            # One worker is this thread, so that Ctrl-C and a debugger reach a Python model.
            outcomes = pool.map(attempt, steps) if pool else map(attempt, steps)
            return {step.member: outcome for step, outcome in zip(steps, outcomes, strict=True)}
        except BaseException:
            self.model.interrupt()
            raise
        finally:
            if pool:
                pool.shutdown(cancel_futures=True)
