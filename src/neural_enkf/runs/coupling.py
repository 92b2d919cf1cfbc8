"""Experiments with one member, which show that a model uses what a run gives it."""

import logging
import math
import shutil
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial

import numpy as np
import xarray as xr

from neural_enkf.ensembles.formats.conventions import physical
from neural_enkf.errors import InputError
from neural_enkf.models.protocol import OnStart, State, Step, lateness, time_of
from neural_enkf.models.settings import Commands, OwnModel
from neural_enkf.runs.loop import Run
from neural_enkf.runs.members import PILOTS
from neural_enkf.runs.progress import duration
from neural_enkf.sensors.snapshots import Snapshots

log = logging.getLogger(__name__)
LATE = 0.05  # of a step
NUDGE = 0.99  # a factor keeps zeros, signs and fractions what they are
SAME = 1e-10  # of a field's size: two runs that differ by rounding
SHORT = 0.05  # of a step: one in which no flow has forgotten its start
REMEMBERED = 0.15  # of the difference that a parameter made
TRACE_SLACK = 0.05  # of a field's range, as a probe may read its cell where we interpolate

Values = dict[str, np.ndarray]


class _Failed(Exception):
    """The member did not get through an experiment, which then proves nothing."""


def check_coupling(run: Run) -> str | None:
    """Raises InputError for a fault of the coupling. Returns why no member ran, if none did."""
    log.info("check: trying one member")
    causes = []
    for member in range(min(PILOTS, run.experiment.case.members)):
        trial = _Trial(run, member)
        try:
            faults = trial.faults()
        except _Failed as failure:
            causes.append(str(failure))
            continue
        finally:
            run.model.forget(trial.spent)
        if faults:
            lines = "".join(f"\n- {fault}" for fault in faults)
            raise InputError(
                f"{run.experiment.place}: the coupling is not sound:{lines}\n"
                "If this is as it should be, check: false in the case skips these experiments."
            )
        log.info("check: %s", trial.cost())
        return None
    return f"{run.experiment.place}: no member got through: " + "\n".join(causes)


class _Trial:
    def __init__(self, run: Run, member: int) -> None:
        self.run, self.model, self.forecaster, self.member = run, run.model, run.forecaster, member
        self.case, self.method, self.spent = run.experiment.case, run.experiment.method, list[State]()
        self.began_at: float | None = None

    def faults(self) -> list[str]:
        steps, began = (
            [self._step(cycle) for cycle in range(1, min(2, self.run.count) + 1)],
            time.perf_counter(),
        )
        self.first = self._advance(steps[0], None, self._note_start)
        self.spent.pop()  # the run goes on from it
        self.pace = (time.perf_counter() - began) / ((steps[0].end - steps[0].start) or 1)
        self.problem = self.forecaster.problem_of(dict.fromkeys((0, 1), self.first.dataset))
        if not isinstance(self.case.model, OwnModel):
            return []
        states = [self.first]
        if steps[1:]:
            began = time.perf_counter()
            states.append(self._restarted(self.first, self._values(self.first), steps[1]))
            self.pace = (time.perf_counter() - began) / (steps[1].end - steps[1].start)
        self.states, self.steps = states, steps
        experiments: dict[str, Callable[[], str | None]] = {}
        if time_of(self.first.dataset):
            experiments["the state is at the time asked for"] = self._time
        if steps[0].stops and isinstance(self.case.model, Commands) and self.case.model.traces:
            experiments["the traces agree with the state"] = self._traces
        if steps[1:] and self.method.update != "es-mda":
            experiments["a changed state changes the next forecast"] = self._state
        faults = self._carry_out(experiments)
        # A solver that ignores the state would seem to remember every parameter.
        reaching = {
            f"{name} reaches the solver": partial(self._parameter, name) for name in self.case.estimate
        }
        return faults or self._carry_out(reaching)

    def _carry_out(self, experiments: Mapping[str, Callable[[], str | None]]) -> list[str]:
        faults = []
        for claim, experiment in experiments.items():
            try:
                if fault := experiment():
                    faults.append(fault)
                else:
                    log.info("check: %s", claim)
            except _Failed as failure:
                log.warning("check: it is not proved that %s: %s", claim, failure)
        return faults

    def _step(self, cycle: int, **changed: float) -> Step:
        step = self.forecaster.steps(cycle, self.forecaster.first)[self.member]
        return step._replace(parameters=step.parameters | changed)

    def _note_start(self, read: Callable[[], xr.Dataset]) -> None:
        self.forecaster.judge_places(read)
        with suppress(InputError):
            self.began_at = stamp.number if (stamp := time_of(read())) else None

    def _advance(self, step: Step, state: State | None, on_start: OnStart | None = None) -> State:
        if isinstance(outcome := self.forecaster.alone(step, state, on_start), str):
            is_of_time = outcome.startswith(("its state is at", "it wrote no new"))
            raise _Failed(self.model.explain(self.member, outcome) + self._about_time() * is_of_time)
        self.spent.append(outcome)
        return outcome

    def _values(self, state: State) -> Values:
        """All that an analysis may rewrite."""
        names, variables = [*self.problem.layout.sites, *self.case.parameters], state.dataset.variables
        return {name: physical(variables[name]) for name in names if name in variables}

    def _restarted(self, state: State, values: Values, step: Step) -> State:
        return self._advance(step, state.with_changes(values))

    def _gaps(self, first: State, second: State) -> dict[str, float]:
        """The RMS difference of each field that differs."""
        gaps, others = {}, self._values(second)
        for name, ours in self._values(first).items():
            if name not in others or others[name].shape != ours.shape:
                raise _Failed("the members' meshes differ")
            ours, theirs = np.nan_to_num(ours).astype(float), np.nan_to_num(others[name])
            if (gap := np.sqrt(np.mean((ours - theirs) ** 2))) > SAME * np.abs(ours).max():
                gaps[name] = float(gap)
        return gaps

    def _about_time(self) -> str:
        if self.began_at is not None and not math.isclose(self.began_at, self.case.start_time, rel_tol=1e-6):
            return (
                f". The first state is at the time {self.began_at:g}; if so, set start_time: "
                f"{self.began_at:g}"
            )
        return self.model.advice("time")

    def _time(self) -> str | None:
        for state, step in zip(self.states, self.steps, strict=True):
            if cause := lateness(state.dataset, step, LATE):
                return (
                    f"{cause}. The solver must write its state at the very end of each "
                    f"step{self._about_time()}"
                )
        return None

    def _traces(self) -> str | None:
        for state, step in zip(self.states, self.steps, strict=True):
            problem = self.forecaster.problem_of(dict.fromkeys((0, 1), state.dataset))
            snapshots, fields = Snapshots(problem, self.run.series.sensors), problem.state.values[0]
            probes = snapshots.sensors.observations.operator.probes
            assert state.samples and probes
            around = fields[probes.variables[:, None], probes.stencils.points]
            ours, last = np.sum(around * probes.stencils.weights, axis=1), state.samples[1][-3:]
            slack = np.ptp(around, axis=1) + np.ptp(last, axis=0) + 1e-4 * np.abs(ours)
            slack += TRACE_SLACK * np.ptp(fields, axis=1)[probes.variables]
            if (apart := np.abs(last[-1] - ours) > slack + 1e-12).any():
                sensor = int(apart.argmax())
                return (
                    f"at the time {step.end:g}, the trace of {self.run.series.names[sensor]} ends at "
                    f"{last[-1, sensor]:.4g}, and the state has {ours[sensor]:.4g} there. The solver's probe "
                    f"may stand elsewhere, or have another column, unit or zero{self.model.advice('traces')}"
                )
        return None

    def _state(self) -> str | None:
        (first, second), step, values = self.states, self.steps[1], self._values(self.first)
        moving = self._gaps(first, second) or values  # a bed that is passed on would prove nothing
        nudged = {name: own * NUDGE if name in moving else own for name, own in values.items()}
        if self._gaps(second, self._restarted(first, nudged, step)):
            return None
        short = step._replace(end=step.start + SHORT * (step.end - step.start), stops=())
        with suppress(_Failed):
            if self._gaps(*(self._restarted(first, own, short) for own in (values, nudged))):
                return None
        return (
            f"a change of {', '.join(moving)} in the state left the next forecast as it was, so "
            "every analysis "
            f"would be lost. The solver does not restart from the state{self.model.advice('restart')}"
        )

    def _parameter(self, name: str) -> str | None:
        drawn = self.forecaster.prior.drawn[:, self.forecaster.prior.names.index(name)]
        changed = {name: float(drawn[np.abs(drawn - drawn[self.member]).argmax()])}
        other = self._advance(self._step(1, **changed), None)
        if not (made := self._gaps(self.first, other)):
            return self._acts_later(name, changed, other)
        if self.method.reruns or not self.steps[1:]:
            return None

        def remembered() -> tuple[State, float]:
            """An analysis that turns the other member into this one must give this one's forecast."""
            turned = self._restarted(other, self._values(self.first), self.steps[1])
            return turned, share_of(self.states[1], turned)

        def share_of(first: State, second: State) -> float:
            gaps = self._gaps(first, second)
            return float(np.mean([min(1, gaps.get(field, 0) / gap) for field, gap in made.items()]))

        turned, share = remembered()
        if share < REMEMBERED:
            return None
        self.model.forget([turned])
        if share < 3 * share_of(turned, remembered()[0]):
            raise _Failed("the model's result changes from run to run")
        return (
            f"{name} keeps its first value: a member with another's state and estimate did not "
            "get that one's "
            "forecast. The solver holds the value where no analysis reaches it; let it read the parameter in "
            f"every step, or use smoother{self.model.advice('parameter', name)}"
        )

    def _acts_later(self, name: str, changed: dict[str, float], other: State) -> str | None:
        usual = self.first
        for cycle in range(2, self.run.count + 1):
            usual, other = (
                self._advance(self._step(cycle), usual),
                self._advance(self._step(cycle, **changed), other),
            )
            if self._gaps(usual, other):
                return None
        return (
            f"{name} changes nothing: {self._step(1).parameters[name]:.4g} and "
            f"{changed[name]:.4g} give the same "
            f"states throughout. The solver does not read it{self.model.advice('parameter', name)}"
        )

    def cost(self) -> str:
        run, case = self.run, self.case
        members = case.members + bool(case.truth)
        at_once = members if self.model.is_remote else run.threads
        cycle = np.diff(run.series.borders).mean() or 1
        seconds = self.pace * cycle * run.progress.expected * math.ceil(members / at_once)
        values = sum(own.size for own in self._values(self.first).values())
        stored = 4 * values * 2 * run.count * (case.members if case.store == "members" else 2)
        # The checkpoints hold as much again until the end, and a solver has three folders per member.
        disk = stored * (2 + run.has_baseline) + 3 * members * self.model.size_of(self.first)
        said = f"the solver will take about {duration(seconds)}, {at_once} at a time"
        said += ", or twice that if the model proves wrong" * (self.method.update == "smoother")
        if run.folder:
            said += f"; the run needs about {disk / 1e6:,.{disk < 1e7:d}f} MB of disk"
            if disk > (free := shutil.disk_usage(run.folder).free):
                log.warning("%s: has only %s MB free", run.folder, f"{free / 1e6:,.0f}")
        return said
