"""What a smoother is given: the readings, and an object that starts and advances an ensemble.

The time of a run is cut into *windows*, which are counted from 1. A *pass* runs every member from its
parameters through the windows that have readings to use. A smoother sees a parameter as its *score*:
the number that is standard normal under the prior, and stands for the parameter's value.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self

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
        arrivals: The sensors whose one reading is a time of arrival.
    """

    readings: TraceReadings
    window_of: np.ndarray
    borders: np.ndarray
    used_windows: int
    sensor_names: Sequence[str]
    source: str = "observations"
    arrivals: Sequence[int] = ()

    @property
    def is_arrival(self) -> np.ndarray:
        return np.isin(np.arange(len(self.sensor_names)), self.arrivals)

    def shares_of(self, times: np.ndarray) -> np.ndarray:
        """Return times on a scale on which the used windows reach from 0 to 1."""
        start = self.borders[0]
        return (times - start) / (self.borders[self.used_windows] - start)

    @property
    def used(self) -> slice:
        """The slice of the readings' times that lie in the used windows."""
        return self.span(1, self.used_windows)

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
        numbers: The members that got through. The other arrays have a row for each.
        scores: The members' parameters, with the shape (member, parameter).
        predicted: What the sensors read of them, with the shape (member, sensor, time).
        interpolation_error: The error of that, with the shape (sensor, time).
    """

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
        first: The first attempt, whose states had not been updated with the window's readings.
        best: The attempt that came nearest to them.
        analysis: The members that go on: those of `best`, perhaps with model error added.
        model_error: The size of the model error in this window. It is NaN if the user described the error.
        next_model_error: The size to start the next window with.
        summary: A line for the user.
    """

    first: Attempt
    best: Attempt
    analysis: MemberStates
    model_error: float
    next_model_error: float
    summary: str = ""


# Takes a window's number, the members at its start, and the last window's `next_model_error`.
WindowStep = Callable[[int, Any, float], WindowResult]


class FollowedTraces(NamedTuple):
    """The traces (member, sensor, time) of the `first` and the `best` attempts at the windows so far.

    They have a row for each member of the last pass, with NaN from the window on in which it was lost.
    """

    first: np.ndarray
    best: np.ndarray


@dataclass(frozen=True)
class Conclusion:
    """What a smoother has found, beside the members that the simulator holds.

    Attributes:
        is_settled: Whether the fit ended because further passes would not have moved it.
        is_model_wrong: Whether the parameters alone do not explain the readings.
        traces: The members' traces in all windows, in the form of `FollowedTraces`, if they are not simply
            those of the simulator's members.
        systematic_shares: For each parameter, the share of its spread that is due to the model's error.
        parts: The mean and the spread of the scores (2, parameter) from a part of the record, by its name.
    """

    is_settled: bool = True
    is_model_wrong: bool = False
    traces: np.ndarray | None = None
    systematic_shares: np.ndarray | float = 0.0
    parts: dict[str, np.ndarray] = field(default_factory=dict)


class Simulator(ABC):
    """Starts and advances an ensemble. It sees to checkpoints, lost members, threads and the budget.

    It keeps the result, too: the last pass, or the members that have been taken through the windows since.
    """

    @property
    @abstractmethod
    def prior_scores(self) -> np.ndarray:
        """The prior's draws (member, parameter), with those of members that are lost later."""

    @abstractmethod
    def start(self) -> tuple[SensorRecord, Pass]:
        """Run the prior's pass, and return the readings with it."""

    @abstractmethod
    def rerun(self, scores: np.ndarray) -> Pass:
        """Run a pass of the last one's members, from scores (member, parameter)."""

    @abstractmethod
    def try_rerun(self, scores: np.ndarray) -> Pass | None:
        """Do the same, but return None if the model fails at these scores. The last pass then stays."""

    @abstractmethod
    def take_back(self) -> None:
        """Forget the last pass, or the windows since it. What came before is the result again."""

    @abstractmethod
    def forecast(self) -> np.ndarray:
        """Run the last pass on to the end, and return its traces in all windows, as in `FollowedTraces`."""

    @property
    @abstractmethod
    def windows_left(self) -> float:
        """How many more of the used windows each member may be run through. Forecasts do not count."""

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
    def lets_parameters_drift(self) -> bool:
        """Whether the user lets a parameter change from window to window."""
        return False

    def drifted(self, members: Any, window: int) -> MemberStates:
        """Return the members at a window's start, with a step of those parameters' drift."""
        return members

    @abstractmethod
    def advance(self, members: Any, window: int) -> Attempt:
        """Run members through one window, from their states at its start."""

    @abstractmethod
    def changed(self, members: Any, window: int, change: FieldChange, cause: TraceFit | None) -> MemberStates:
        """Apply a change to the members' fields, and to the scores of any parameters that drift.

        Args:
            members: They stay as they are.
            window: The window that the change belongs to.
            change: It gets those scores as the last columns of the ensemble's parameters.
            cause: The fit whose readings call for the change. With none, the change is model error, which
                may leave the range of the old fields.
        """

    @abstractmethod
    def run_windows(self, step: WindowStep, last: int, expected_attempts: int) -> FollowedTraces:
        """Take the last pass's members from their parameters through the windows, each by `step`.

        The loop is the simulator's and not the smoother's, so that it can save and resume it.

        Args:
            step: It runs the window as often as it needs, and says which attempts count.
            last: The window to stop after. Another call goes on from there.
            expected_attempts: How often a window with readings is usually run, to tell the time left.
        """

    def tell(self, line: str) -> None:
        """Pass a line about the last pass on to the user."""
        return None
