"""Experiments with one member, which show that a model uses what a run gives it."""

import logging
import math
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial

import numpy as np
import xarray as xr

from neural_enkf.ensembles.formats.conventions import physical
from neural_enkf.errors import InputError
from neural_enkf.models.protocol import OnStart, State, Step, lateness, time_of
from neural_enkf.runs.cost import word_cost
from neural_enkf.runs.forecaster import PILOTS
from neural_enkf.runs.loop import Run
from neural_enkf.sensors.reader import StateReader

log = logging.getLogger(__name__)
LATE = 0.05  # the share of a step by which a state may miss its time
NUDGE = 0.99  # changes a state; a factor keeps zeros, signs and fractions what they are
SAME = 1e-10  # of a field's size: two runs that differ by less differ only by rounding
SHORT = 0.05  # of a step: in so short a time, no flow forgets its start
REMEMBERED = 0.15  # of the difference that a parameter made: if more is left, the solver has kept its value
BEYOND_CHANCE = 3  # times the difference between two equal runs
TRACE_SLACK = 0.05  # of a field's range, since a probe may read its cell where we interpolate

Values = dict[str, np.ndarray]
Test = Callable[[], str | None]  # returns the fault that it finds


class _MemberFailed(Exception):
    """The member did not get through an experiment, which then proves nothing."""


def check_coupling(run: Run) -> str | None:
    """Try the first members in turn, until one gets through. Return why none did, if none did.

    Raises:
        InputError: The coupling has a fault.
    """
    log.info("check: trying one member")
    causes = []
    for member in range(min(PILOTS, run.experiment.case.members)):
        check = _MemberCheck(run, member)
        try:
            faults = check.faults()
        except _MemberFailed as failure:
            causes.append(str(failure))
            continue
        finally:
            run.model.forget(check.spent)
        if faults:
            lines = "".join(f"\n- {fault}" for fault in faults)
            raise InputError(
                f"{run.experiment.place}: the coupling is not sound:{lines}\n"
                "If this is as it should be, check: false in the case skips these experiments."
            )
        log.info("check: %s", check.cost())
        return None
    return f"{run.experiment.place}: no member got through: " + "\n".join(causes)


def _carry_out(tests: Mapping[str, Test]) -> list[str]:
    """Run tests, each given under the claim that it proves, and return their faults."""
    faults = []
    for claim, test in tests.items():
        try:
            fault = test()
        except _MemberFailed as failure:
            log.warning("check: it is not proved that %s: %s", claim, failure)
            continue
        if fault:
            faults.append(fault)
        else:
            log.info("check: %s", claim)
    return faults


def _readings_with_slack(
    reader: StateReader, state: xr.Dataset, traces: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return what the sensors read of a state (sensor,), and by how much a solver's own value may differ.

    Args:
        reader: It has placed the sensors in this very state.
        state: The state at a step's end.
        traces: What the solver wrote during that step (time, sensor).
    """
    fields = reader.problem.state.values[0]
    operator = reader.placed.observations.operator
    probes = operator.probes
    assert probes
    around = fields[probes.variables[:, None], probes.stencils.points]
    of_fields = np.sum(around * probes.stencils.weights, axis=1)
    field_slack = np.ptp(around, axis=1)
    if operator.lines is not None:
        field_slack[operator.lines] = 0  # a line's range says nothing of its mean's error
    field_slack += TRACE_SLACK * np.ptp(fields, axis=1)[probes.variables]

    of_functions = reader.read_functions(state)
    function_slack = TRACE_SLACK * np.abs(traces[:, list(reader.functions)]).max(axis=0)
    (readings,) = reader.joined(of_fields[None], [of_functions])
    (slack,) = reader.joined(field_slack[None], [function_slack])
    return readings, slack


class _MemberCheck:
    """The experiments with one member.

    Attributes:
        steps: Its first two steps, or its only one.
        states: Its state after each of them.
        spent: The states that the experiments have made, and that the run has no use for.
    """

    def __init__(self, run: Run, member: int) -> None:
        self.run = run
        self.member = member
        self.model = run.model
        self.forecaster = run.forecaster
        self.case = run.experiment.case
        self.method = run.experiment.method
        self.steps = [self._step(cycle) for cycle in range(1, min(2, run.cycles) + 1)]
        self.states: list[State] = []
        self.spent: list[State] = []
        self._seconds_per_time = 0.0  # of the wall clock, for each unit of the model's time
        self._time_of_start: float | None = None
        self._analysed_names: list[str] = []

    def faults(self) -> list[str]:
        """Run all experiments that apply, and return the faults that they find."""
        first = self._timed(self.steps[0], None, self._note_start)
        self.spent.pop()  # the run goes on from it
        self.states.append(first)
        problem = self.forecaster.problem_of({0: first.dataset, 1: first.dataset})
        self._analysed_names = [*problem.layout.sites, *self.case.parameters]
        if not self.case.model.is_users_code:
            return []
        restarts = len(self.steps) > 1
        if restarts:
            self.states.append(self._timed(self.steps[1], first.with_changes(self._values(first))))

        tests: dict[str, Test] = {}
        if time_of(first.dataset):
            tests["the state is at the time asked for"] = self._test_time
        if self.steps[0].stops and self.case.model.writes_traces:
            tests["the traces agree with the state"] = self._test_traces
        if restarts and (self.method.changes_states or not self.method.assimilates):
            tests["a changed state changes the next forecast"] = self._test_restart
        faults = _carry_out(tests)
        if faults:  # a solver that ignores the state would seem to remember every parameter
            return faults
        return _carry_out(
            {f"{name} reaches the solver": partial(self._test_parameter, name) for name in self.case.estimate}
        )

    def cost(self) -> str:
        """Word the time and the disk that the run will take."""
        first = self.states[0]
        value_count = sum(values.size for values in self._values(first).values())
        return word_cost(self.run, self._seconds_per_time, value_count, self.model.size_of(first))

    def _test_time(self) -> str | None:
        for state, step in zip(self.states, self.steps, strict=True):
            cause = lateness(state.dataset, step, LATE)
            if cause:
                advice = self._advice_on_time()
                return f"{cause}. The solver must write its state at the very end of each step{advice}"
        return None

    def _test_traces(self) -> str | None:
        for state, step in zip(self.states, self.steps, strict=True):
            reader = self.forecaster.reader_of(state.dataset).moved(step.places)
            assert state.samples
            of_state, slack = _readings_with_slack(reader, state.dataset, state.samples[1])
            last_samples = state.samples[1][-3:]
            slack += np.ptp(last_samples, axis=0) + 1e-4 * np.abs(of_state)
            disagrees = np.abs(last_samples[-1] - of_state) > slack + 1e-12
            if disagrees.any():
                sensor = int(disagrees.argmax())
                return (
                    f"at the time {step.end:g}, the trace of {self.run.series.names[sensor]} ends at "
                    f"{last_samples[-1, sensor]:.4g}, and the state has {of_state[sensor]:.4g} there. "
                    "The solver's probe may stand elsewhere, or have another column, unit or zero"
                    f"{self.model.advice('traces')}"
                )
        return None

    def _test_restart(self) -> str | None:
        first, second = self.states
        step = self.steps[1]
        values = self._values(first)
        moving = self._differences(first, second) or values  # a bed that is passed on would prove nothing
        nudged = {name: field * NUDGE if name in moving else field for name, field in values.items()}
        if self._differences(second, self._restarted(first, nudged, step)):
            return None
        short_step = step._replace(end=step.start + SHORT * (step.end - step.start), stops=())
        with suppress(_MemberFailed):
            plain_end = self._restarted(first, values, short_step)
            nudged_end = self._restarted(first, nudged, short_step)
            if self._differences(plain_end, nudged_end):
                return None
        return (
            f"a change of {', '.join(moving)} in the state left the next forecast as it was, so every "
            "analysis would be lost. The solver does not restart from the state"
            f"{self.model.advice('restart')}"
        )

    def _test_parameter(self, name: str) -> str | None:
        prior = self.run.plan.prior
        drawn = prior.drawn[:, prior.names.index(name)]
        farthest_value = float(drawn[np.abs(drawn - drawn[self.member]).argmax()])
        other = self._advance(self._step(1, {name: farthest_value}), None)
        effects = self._differences(self.states[0], other)
        if not effects:
            return self._test_later_effect(name, farthest_value, other)
        if self.method.reruns or len(self.steps) == 1:
            return None

        # An analysis that turns the other member into this one must give this one's forecast.
        values = self._values(self.states[0])
        turned = self._restarted(other, values, self.steps[1])
        remembered = self._share_of(effects, self.states[1], turned)
        if remembered < REMEMBERED:
            return None
        self.model.forget([turned])  # or the model hands back the same state, and does not run again
        turned_again = self._restarted(other, values, self.steps[1])
        if remembered < BEYOND_CHANCE * self._share_of(effects, turned, turned_again):
            raise _MemberFailed("the model's result changes from run to run")
        return (
            f"{name} keeps its first value: a member with another's state and estimate did not get that "
            "one's forecast. The solver holds the value where no analysis reaches it; let it read the "
            f"parameter in every step, or use smoother{self.model.advice('parameter', name)}"
        )

    def _test_later_effect(self, name: str, other_value: float, other: State) -> str | None:
        usual = self.states[0]
        for cycle in range(2, self.run.cycles + 1):
            usual = self._advance(self._step(cycle), usual)
            other = self._advance(self._step(cycle, {name: other_value}), other)
            if self._differences(usual, other):
                return None
        return (
            f"{name} changes nothing: {self.steps[0].parameters[name]:.4g} and {other_value:.4g} give the "
            f"same states throughout. The solver does not read it{self.model.advice('parameter', name)}"
        )

    def _step(self, cycle: int, changed_parameters: Mapping[str, float] | None = None) -> Step:
        step = self.run.plan.steps(cycle, self.run.plan.first)[self.member]
        return step._replace(parameters=step.parameters | dict(changed_parameters or {}))

    def _advance(self, step: Step, state: State | None, on_start: OnStart | None = None) -> State:
        outcome = self.forecaster.alone(step, state, on_start)
        if isinstance(outcome, str):
            cause = self.model.explain(self.member, outcome)
            if outcome.startswith(("its state is at", "it wrote no new")):
                cause += self._advice_on_time()
            raise _MemberFailed(cause)
        self.spent.append(outcome)
        return outcome

    def _timed(self, step: Step, state: State | None, on_start: OnStart | None = None) -> State:
        began = time.perf_counter()
        state = self._advance(step, state, on_start)
        self._seconds_per_time = (time.perf_counter() - began) / ((step.end - step.start) or 1)
        return state

    def _restarted(self, state: State, values: Values, step: Step) -> State:
        return self._advance(step, state.with_changes(values))

    def _note_start(self, read_state: Callable[[], xr.Dataset]) -> None:
        self.forecaster.judge_places(read_state)
        with suppress(InputError):
            stamp = time_of(read_state())
            self._time_of_start = stamp.number if stamp else None

    def _advice_on_time(self) -> str:
        start = self._time_of_start
        if start is not None and not math.isclose(start, self.case.start_time, rel_tol=1e-6):
            return f". The first state is at the time {start:g}; if so, set start_time: {start:g}"
        return self.model.advice("time")

    def _values(self, state: State) -> Values:
        """Return all that an analysis may rewrite."""
        variables = state.dataset.variables
        return {name: physical(variables[name]) for name in self._analysed_names if name in variables}

    def _differences(self, first: State, second: State) -> dict[str, float]:
        """Return the root-mean-square difference of each field that differs between two states."""
        others = self._values(second)
        differences = {}
        for name, values in self._values(first).items():
            if name not in others or others[name].shape != values.shape:
                raise _MemberFailed("the members' meshes differ")
            ours = np.nan_to_num(values).astype(float)
            difference = np.sqrt(np.mean((ours - np.nan_to_num(others[name])) ** 2))
            if difference > SAME * np.abs(ours).max():
                differences[name] = float(difference)
        return differences

    def _share_of(self, effects: Mapping[str, float], first: State, second: State) -> float:
        """Return the difference between two states as a share of a parameter's `effects` on the fields."""
        differences = self._differences(first, second)
        return float(np.mean([min(1, differences.get(name, 0) / effect) for name, effect in effects.items()]))
