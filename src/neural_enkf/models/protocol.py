"""What the loop asks of any model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from neural_enkf.ensembles.datasets.options import StateOptions
from neural_enkf.ensembles.datasets.times import TimeStamp, member_times
from neural_enkf.ensembles.formats.conventions import with_values
from neural_enkf.ensembles.laws.declared import Declared
from neural_enkf.ensembles.laws.quantities import Quantity
from neural_enkf.sensors.crossings import Crossings
from neural_enkf.sensors.places import Places
from neural_enkf.sensors.reader import StateReader
from neural_enkf.sensors.tables.probe_files import Samples

TRUTH = -1  # in place of a member's number
LEEWAY = 0.25  # the share of a step by which a solver with a fixed time step may miss its end
NOTICED = 0.01  # the share by which it may miss it without a warning

OnStart = Callable[[Callable[[], xr.Dataset]], None]  # is handed the way to read a member's first state


def name_of(member: int) -> str:
    """Return a member's name in messages and in the names of files."""
    return "truth" if member == TRUTH else f"member-{member:03d}"


class Step(NamedTuple):
    """One member over one span of time.

    Attributes:
        member: Its number, or TRUTH.
        cycle: The cycle, counted from 1.
        start: The time at which the span starts, on the model's clock.
        end: The time at which it ends.
        parameters: The values of all the model's parameters.
        stops: The times at which the sensors are to be read. There are none unless traces are wanted.
        places: Where this member has the sensors whose place is uncertain.
    """

    member: int
    cycle: int
    start: float
    end: float
    parameters: dict[str, float]
    stops: tuple[float, ...] = ()
    places: Places = ()


@dataclass(frozen=True)
class BareFields:
    """A built-in flow's fields, which become a Dataset only if one is needed.

    Attributes:
        values: They have the shape (variable, [y,] x).
        form: A Dataset with those variables in that order. Its own values mean nothing.
    """

    values: np.ndarray
    form: xr.Dataset


@dataclass(frozen=True)
class State:
    """A member after a step. No one changes it afterwards.

    Attributes:
        content: Its fields.
        changed: The variables that an analysis has changed since the step.
        folder: The folder in which a command left it. That lacks the new values of the `changed` variables.
        file: Its file in that folder.
        samples: What the sensors read during the step, in the fields' units.
        sensor_memory: What the sensors that lag or decay carry into the next step.
        crossings: When it has crossed the thresholds of the run's arrivals, if the run has any.
    """

    content: xr.Dataset | BareFields
    changed: tuple[str, ...] = ()
    folder: str = ""
    file: str = ""
    samples: Samples | None = None
    sensor_memory: np.ndarray | None = None
    crossings: Crossings | None = None

    @cached_property
    def dataset(self) -> xr.Dataset:
        if isinstance(self.content, xr.Dataset):
            return self.content
        form = self.content.form
        return form.copy(data=dict(zip(form, self.content.values, strict=True)))

    @property
    def nbytes(self) -> int:
        return self.content.nbytes if isinstance(self.content, xr.Dataset) else self.content.values.nbytes

    def has_form_of(self, other: "State", fields: Collection[str]) -> bool:
        """Test whether two states of one model differ only in their `fields` and in single numbers."""
        if isinstance(self.content, BareFields):
            return True
        ours = self.dataset.variables
        theirs = other.dataset.variables
        if list(ours) != list(theirs):
            return False
        for name, variable in ours.items():
            if _outline(variable) != _outline(theirs[name]):
                return False
        # The grid is among the others, whether or not the Dataset calls it a coordinate.
        others = [name for name, variable in ours.items() if name not in fields and variable.size > 1]
        return all(np.array_equal(ours[name].values, theirs[name].values) for name in others)

    def with_samples(self, samples: Samples, sensor_memory: np.ndarray | None = None) -> "State":
        return State(self.content, self.changed, self.folder, self.file, samples, sensor_memory)

    def with_changes(self, changes: Mapping[str, np.ndarray]) -> "State":
        """Return a state in which some variables have new values, given by their names."""
        dataset = self.dataset.copy(deep=False)
        for name, new in revalued(dataset, changes).items():
            variable = dataset.variables[name]  # set in place, because assign would align the whole Dataset
            variable.data = new.data
            variable.attrs = new.attrs
            variable.encoding = new.encoding
        return replace(self, content=dataset, changed=tuple(sorted({*self.changed, *changes})))


def _outline(variable: xr.Variable) -> tuple[object, ...]:
    return variable.dims, variable.shape, variable.dtype, repr(variable.attrs), repr(variable.encoding)


def datasets_of(states: Iterable[State]) -> Iterator[xr.Dataset]:
    """Yield the states as Datasets. That is slow for a built-in flow, so each is made only when asked for."""
    for state in states:
        yield state.dataset


def stacked_values(states: list[State], names: Iterable[str]) -> dict[str, np.ndarray]:
    """Return some variables' bare values with the member in front, for states that have one form."""
    bare = [state.content for state in states if isinstance(state.content, BareFields)]
    if len(bare) == len(states):
        values = np.array([fields.values for fields in bare])
        order = list(bare[0].form)
        return {name: values[:, order.index(name)] for name in names}
    return {name: np.array([state.dataset.variables[name].values for state in states]) for name in names}


def revalued(dataset: xr.Dataset, changes: Mapping[str, np.ndarray]) -> dict[str, xr.Variable]:
    """Return copies of a Dataset's variables that hold new values, given by their names."""
    old = dataset.variables
    return {name: with_values(old[name], values.reshape(old[name].shape)) for name, values in changes.items()}


class Failure(Exception):
    """One member has failed. The arguments are the cause, and then any details for its log."""


class Model(ABC):
    """Takes one member over one span of time, from its parameters or from a state that it is given.

    Args:
        logs: The folder of the members' logs, or None in a run without files.
        retries: How often a step that failed is tried again.

    Attributes:
        options: What the model knows about its own state. They take the place of the case's.
        declared: Set if nothing about the state is to be guessed, and no analysis is to be mended.
        is_remote: Whether its members run on other machines, and so take no thread here.
        has_clock: Whether it samples the sensors at times of its own, and not at a step's stops.
        sensors_in: Returns a reader for states like the given one. The loop sets it.
        must_read_start: Whether the sensors need the first state's values, as one that decays does. The loop
            sets it.
    """

    options: StateOptions | None = None
    declared: Declared | None = None
    is_remote = False
    has_clock = True
    sensors_in: Callable[[xr.Dataset], StateReader]
    must_read_start = False

    def __init__(self, logs: Path | None = None, retries: int = 0) -> None:
        self.logs = logs
        self.retries = retries
        self._details: dict[int, str] = {}
        self._own_readers: dict[int, tuple[Places, StateReader]] = {}

    @abstractmethod
    def advance(self, step: Step, state: State | None, on_start: OnStart | None = None) -> State:
        """Return the member's state at the step's end.

        Args:
            step: The member, its parameters and the span of time.
            state: Its state at the start, which stays as it is. With none, the parameters make one.
            on_start: May be called once that first state exists, so that mistakes are found early.

        Raises:
            Failure: This member cannot go on.
        """

    def attempt(self, step: Step, state: State | None, on_start: OnStart | None = None) -> State | str:
        """Advance with retries, and return the new state, or else why the last try failed."""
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

    def reader_for(self, step: Step, state: xr.Dataset) -> StateReader:
        """Return a reader for states like the given one, with the sensors at the member's own places."""
        if not step.places:
            return self.sensors_in(state)
        places, reader = self._own_readers.get(step.member, ((), None))
        if reader is None or places != step.places:
            reader = self.sensors_in(state).moved(step.places)
            self._own_readers[step.member] = (step.places, reader)
        return reader

    def starting_fields(self, parameters: Mapping[str, float]) -> dict[str, np.ndarray]:
        """Return the fields that the parameters start from, if a run is to store them."""
        return {}

    def first_state(self, step: Step) -> State | None:
        """Return the state that a member begins with, if that is known without a run of the model."""
        return None

    def quantities(self, parameters: Mapping[str, float]) -> list[Quantity] | None:
        """Return what a member with these parameters may conserve, or None if the model cannot say."""
        return None

    def log(self, member: int) -> Path:
        """Return the path of a member's log."""
        assert self.logs
        return self.logs / f"{name_of(member)}.log"

    def note(self, member: int, text: str) -> None:
        """Add a line to a member's log, if the run has files."""
        if self.logs:
            with self.log(member).open("a") as log:
                print(text, file=log)

    def explain(self, member: int, cause: str) -> str:
        """Word a member's failure, with its details or the way to them."""
        details = f"; see {self.log(member)}" if self.logs else self._details.get(member, "")
        return f"{name_of(member)}: {cause}{details}"

    # The rest is for a model that keeps something outside its states.

    def prepare(self, first: Step) -> str:
        """Get ready for a run with files. Return whatever tells it from a model with the same settings."""
        return ""

    def advice(self, fault: str, parameter: str = "") -> str:
        """Say what to change for a `fault` of the coupling: restart, time, traces, or a `parameter`."""
        return ""

    def size_of(self, state: State) -> int:
        """Return the bytes that a state keeps on disk."""
        return 0

    def forget(self, states: Iterable[State]) -> None:
        """Free what these states keep. No step will start from them again."""
        return None

    def interrupt(self) -> None:
        """Stop the steps that are running on other threads."""
        return None

    def finish(self, states: Mapping[int, State]) -> None:
        """Tidy up after the results are written. The `states` are the members' last analyses."""
        return None


def time_of(state: xr.Dataset) -> TimeStamp | None:
    """Return a state's time on the run's clock, if it has one."""
    has_single_value = any(variable.size == 1 for variable in state.variables.values())
    if not has_single_value and "time" not in state.attrs:
        return None
    (stamp,) = member_times(state.expand_dims("one member"), "one member")
    return None if stamp and stamp.is_date else stamp


def lateness(state: xr.Dataset, step: Step, share: float) -> str | None:
    """Say how a state misses the step's end, if it does so by more than this share of the step."""
    stamp = time_of(state)
    if stamp and abs(stamp.number - step.end) > share * (step.end - step.start):
        return f"its state is at the time {stamp}, and not at {step.end:g}"
    return None


def judge(state: xr.Dataset, step: Step) -> None:
    """Raise a Failure for a state that a user's model should not have given at the step's end."""
    cause = lateness(state, step, LEEWAY)
    if cause:
        raise Failure(cause)
    for name in state.data_vars:
        values = state.variables[name].values
        if values.dtype.kind != "f" or values.size <= 1:
            continue
        if np.isinf(values).any() or np.isnan(values).all():
            raise Failure(f"its {name} is NaN throughout, or infinite")
