"""What a smoother is given: the readings, and an object that starts and advances an ensemble.

The time of a run is cut into *windows*, which are counted from 1. A *pass* runs every member from its
parameters through the first windows, or through all. A smoother sees a parameter as its *score*: the number
that is standard normal under the prior, and stands for the parameter's value.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np

from neural_enkf.ensembles.ensemble import Ensemble
from neural_enkf.methods.context import Context
from neural_enkf.methods.filter import Analysis
from neural_enkf.methods.smoothers.trace_fit import TraceFit
from neural_enkf.sensors.traces import TraceReadings

# Makes new fields and parameters from an ensemble, the names of its variables, and the circumstances.
FieldChange = Callable[[Ensemble, list[str], Context], Analysis]


@dataclass(frozen=True)
class SensorRecord:
    """All that the sensors have read.

    Attributes:
        readings: The readings of all windows, with gaps in place of those that must not be used.
        window_of: The window of each of the readings' times, in rising order.
        borders: The time at which the first window starts, and then each window's end.
        used_windows: How many windows have readings to use. Any later ones are only forecast.
        sensor_names: The sensors' names, for messages.
        source: Where the readings were named, for messages.
    """

    readings: TraceReadings
    window_of: np.ndarray
    borders: np.ndarray
    used_windows: int
    sensor_names: Sequence[str]
    source: str = "observations"

    @property
    def entries_per_window(self) -> int:
        return self.window_of.size // (self.borders.size - 1)

    def span(self, first: int, last: int) -> slice:
        """Return the slice of the readings' times that lie in the windows from `first` to `last`."""
        return slice(self._starts[first - 1], self._starts[last])

    @cached_property
    def _starts(self) -> list[int]:
        return np.searchsorted(self.window_of, np.arange(1, self.borders.size + 1)).tolist()


@dataclass(frozen=True)
class Pass:
    """One run of the members from their parameters.

    Attributes:
        windows: How many windows it went through.
        numbers: The members that got through. The other arrays have a row for each.
        scores: The members' parameters, with the shape (member, parameter).
        predicted: What the sensors read of them, with the shape (member, sensor, time).
        interpolation_error: The error of that, with the shape (sensor, time).
    """

    windows: int
    numbers: np.ndarray
    scores: np.ndarray
    predicted: np.ndarray
    interpolation_error: np.ndarray


class MemberStates(Protocol):
    """The members' states and parameters at one time. Only the simulator looks inside."""

    @property
    def numbers(self) -> np.ndarray: ...

    def among(self, numbers: np.ndarray) -> Self: ...


@dataclass(frozen=True)
class Attempt:
    """One run of the members through one window. Its arrays are those of a `Pass`."""

    members: MemberStates  # at the window's end, without those that were lost
    predicted: np.ndarray
    interpolation_error: np.ndarray


@dataclass(frozen=True)
class WindowResult:
    """What a smoother made of one window.

    Attributes:
        forecast: The first attempt, which had not seen the window's readings.
        best: The attempt that came nearest to them.
        analysis: The members that go on: those of `best`, perhaps with model error added.
        model_error: The size of the model error in this window. It is NaN if the user described the
            error, and None if the smoother never looked for one.
        next_model_error: The size to start the next window with.
        widened_start: The analysis of the window before, if it has gained model error since.
        summary: A line for the user.
    """

    forecast: Attempt
    best: Attempt
    analysis: MemberStates
    model_error: float | None
    next_model_error: float
    widened_start: MemberStates | None = None
    summary: str = ""


# Takes a window's number, the members at its start, and the last window's `next_model_error`.
WindowStep = Callable[[int, Any, float], WindowResult]


class Simulator(ABC):
    """Starts and advances an ensemble. It sees to checkpoints, lost members, threads and the budget.

    It keeps the result, too: the last pass, and then the windows that follow it.
    """

    @property
    @abstractmethod
    def prior_scores(self) -> np.ndarray:
        """The prior's draws (member, parameter), with those of members that are lost later."""

    @abstractmethod
    def start(self) -> tuple[SensorRecord, Pass]:
        """Run the prior's members through all windows, and return the readings with that pass."""

    @abstractmethod
    def rerun(self, scores: np.ndarray, windows: int) -> Pass:
        """Run the last pass's members through the first `windows`, from scores (member, parameter)."""

    @property
    @abstractmethod
    def windows_left(self) -> float:
        """How many more windows each member may be run through, beside those that are only forecast."""

    @abstractmethod
    def run_points(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Run single points side by side through the windows with readings. The members stay as they are.

        Args:
            scores: The points, with the shape (point, parameter).

        Returns:
            What the sensors read (point, sensor, time), with NaN for a point whose run has failed, and the
            error of interpolating that (sensor, time).
        """

    @property
    @abstractmethod
    def points_left(self) -> float:
        """How many single points the budget allows after the prior's pass, if nothing else is run."""

    @property
    @abstractmethod
    def model_parameters(self) -> list[str]:
        """The names of the parameters that belong to the model, and not to a sensor."""

    @abstractmethod
    def acting_parameters(self) -> list[str]:
        """Return those of the model's parameters that change a step, and do not only set the start."""

    @abstractmethod
    def advance(self, members: Any, window: int) -> Attempt:
        """Run members through one window, from their states at its start."""

    @abstractmethod
    def changed(
        self, members: Any, window: int, change: FieldChange, parameters: list[str], cause: TraceFit | None
    ) -> MemberStates:
        """Apply a change to the members' fields, and to the scores of some parameters.

        Args:
            members: They stay as they are.
            window: The window that the change belongs to.
            change: It gets those scores as the last columns of the ensemble's parameters.
            parameters: Their names.
            cause: The fit whose readings call for the change. With none, the change is model error, which
                may leave the range and the totals of the old fields.
        """

    @abstractmethod
    def run_windows(self, step: WindowStep, expected_attempts: int) -> None:
        """Take each window after the last pass by `step`, in turn.

        The loop is the simulator's and not the smoother's, so that it can save and resume it.

        Args:
            step: It runs the window as often as it needs, and says which attempts count.
            expected_attempts: How often a window with readings is usually run, to tell the time left.
        """

    def tell(self, line: str) -> None:
        """Pass a line about the last pass on to the user."""
        return None
