"""What the loop asks of any model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from neural_enkf.ensembles.datasets.options import StateOptions
from neural_enkf.ensembles.datasets.times import Stamp, member_times
from neural_enkf.ensembles.formats.conventions import with_values
from neural_enkf.ensembles.laws.declared import Declared
from neural_enkf.sensors.snapshots import Snapshots
from neural_enkf.sensors.tables.probe_files import Samples

TRUTH = -1  # in place of a member's number
LEEWAY = 0.25  # of a span, by which a solver with a fixed step may miss its end
NOTICED = 0.01  # the same, without a warning

OnStart = Callable[[Callable[[], xr.Dataset]], None]  # is handed the way to read a member's first state


def name_of(member: int) -> str:
    return "truth" if member == TRUTH else f"member-{member:03d}"


class Step(NamedTuple):
    """One member over one span of time."""

    member: int
    cycle: int
    start: float
    end: float
    parameters: dict[str, float]
    stops: tuple[float, ...] = ()  # if traces are wanted: the times at which they are needed


@dataclass(frozen=True)
class State:
    """A member after a step. A command's is also a folder, which lacks the `changed` variables' values."""

    dataset: xr.Dataset
    changed: tuple[str, ...] = ()
    folder: str = ""
    file: str = ""
    samples: Samples | None = None  # what the sensors read during the step, in the fields' units

    def with_changes(self, changes: Mapping[str, np.ndarray]) -> "State":
        dataset = self.dataset.copy(deep=False)
        for name, new in revalued(dataset, changes).items():
            own = dataset.variables[name]  # set in place, because assign would align the whole Dataset
            own.data, own.attrs, own.encoding = new.data, new.attrs, new.encoding
        return replace(self, dataset=dataset, changed=tuple(sorted({*self.changed, *changes})))


def revalued(dataset: xr.Dataset, changes: Mapping[str, np.ndarray]) -> dict[str, xr.Variable]:
    old = dataset.variables
    return {name: with_values(old[name], values.reshape(old[name].shape)) for name, values in changes.items()}


class Failure(Exception):
    """Of one member. Its arguments are the cause, and any details for the log."""


class Model(ABC):
    """`logs` is None in a run without files."""

    options: StateOptions | None = None  # in place of the case's, if it knows its own state
    declared: Declared | None = None
    is_remote = False  # its members take no thread of this machine's
    has_clock = True  # it samples the sensors at times of its own
    sensors_in: Callable[[xr.Dataset], Snapshots]  # the loop sets it, for states like this one

    def __init__(self, logs: Path | None = None, retries: int = 0) -> None:
        self.logs, self.retries, self._details = logs, retries, dict[int, str]()

    @abstractmethod
    def advance(self, step: Step, state: State | None, on_start: OnStart | None = None) -> State:
        """From a state, which stays as it is, or else from the step's parameters. It may raise a Failure."""

    def attempt(self, step: Step, state: State | None, on_start: OnStart | None = None) -> State | str:
        """The new state, or why every try failed."""
        for _ in range(1 + self.retries):
            try:
                return self.advance(step, state, on_start)
            except Failure as failure:
                cause, *details = failure.args
                self._details[step.member] = "".join(f"\n{text}" for text in details)
                self.note(
                    step.member, f"== failed on the way to {step.end}: {cause}{self._details[step.member]}"
                )
        return cause

    def log(self, member: int) -> Path:
        assert self.logs
        return self.logs / f"{name_of(member)}.log"

    def note(self, member: int, text: str) -> None:
        if self.logs:
            with self.log(member).open("a") as log:
                print(text, file=log)

    def explain(self, member: int, cause: str) -> str:
        details = f"; see {self.log(member)}" if self.logs else self._details.get(member, "")
        return f"{name_of(member)}: {cause}{details}"

    # The rest is for a model that keeps something outside its states.

    def prepare(self, first: Step) -> str:
        """Before a run with files. Returns whatever tells it from another model with the same settings."""
        return ""

    def advice(self, fault: str, parameter: str = "") -> str:
        """What to change, for a fault of the coupling: restart, time, parameter or traces."""
        return ""

    def size_of(self, state: State) -> int:
        """The bytes that it keeps on disk."""
        return 0

    def forget(self, states: Iterable[State]) -> None:
        return None

    def interrupt(self) -> None:
        return None

    def finish(self, states: Mapping[int, State]) -> None:
        """The results are written, and these are the members' last analyses."""
        return None


def time_of(state: xr.Dataset) -> Stamp | None:
    """If it has one on the run's clock."""
    (stamp,) = member_times(state.expand_dims("one member"), "one member")
    return None if stamp and stamp.is_date else stamp


def lateness(state: xr.Dataset, step: Step, share: float) -> str | None:
    """How a state misses the step's end, if by more than this share of the step."""
    if (stamp := time_of(state)) and abs(stamp.number - step.end) > share * (step.end - step.start):
        return f"its state is at the time {stamp}, and not at {step.end:g}"
    return None


def judge(state: xr.Dataset, step: Step) -> None:
    """Refuse what a user's model should not have given."""
    if cause := lateness(state, step, LEEWAY):
        raise Failure(cause)
    for name, array in state.data_vars.items():
        values = array.values
        if (
            values.dtype.kind == "f"
            and values.size > 1
            and (np.isinf(values).any() or np.isnan(values).all())
        ):
            raise Failure(f"its {name} is NaN throughout, or infinite")
