"""Run a smoother on a model that is two functions of arrays, with no case, file or checkpoint."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from neural_enkf.ensembles.ensemble import Ensemble
from neural_enkf.errors import DivergenceError
from neural_enkf.methods.context import Context
from neural_enkf.methods.smoothers.protocol import (
    Attempt,
    FieldChange,
    FollowedTraces,
    Pass,
    SensorRecord,
    Simulator,
    WindowResult,
    WindowStep,
)
from neural_enkf.methods.smoothers.trace_fit import TraceFit


@dataclass(frozen=True)
class ArrayMembers:
    """The members at one time: their fields, and the scores (member, parameter) of their parameters."""

    numbers: np.ndarray
    ensemble: Ensemble
    scores: np.ndarray

    def among(self, numbers: np.ndarray) -> "ArrayMembers":
        kept = np.isin(self.numbers, numbers)
        ensemble = replace(self.ensemble, fields=self.ensemble.fields[kept])
        return ArrayMembers(self.numbers[kept], ensemble, self.scores[kept])


class ArraySimulator(Simulator):
    """Advances all members at once, from each time of the readings to the next.

    Its variables are named by their indices, as "0", "1" and so on.

    Args:
        start: Makes the ensemble at the first window's start from scores (member, parameter).
        advance: Takes fields (member, variable, point), the scores and two times, and returns new fields.
        observe: Returns what the sensors read of such fields, with the shape (member, sensor).
        scores: The prior's draws, which are standard normal.
        record: The readings.
        most_runs: How often each member may be run through the used windows.

    Attributes:
        members: The result so far: the members at the end of the last pass, forecast or window.
        results: What the smoother made of each window, if it went through them after the last pass.
    """

    def __init__(
        self,
        start: Callable[[np.ndarray], Ensemble],
        advance: Callable[[np.ndarray, np.ndarray, float, float], np.ndarray],
        observe: Callable[[np.ndarray], np.ndarray],
        scores: np.ndarray,
        record: SensorRecord,
        most_runs: int = 20,
    ) -> None:
        self._start = start
        self._advance = advance
        self._observe = observe
        self._prior_scores = scores
        self.record = record
        self.members = ArrayMembers(np.arange(len(scores)), start(scores), scores)
        self.results: list[WindowResult] = []
        self._all_windows = record.borders.size - 1
        self._windows_left: float = most_runs * record.used_windows
        self._windows_after_prior = self._windows_left - record.used_windows
        self._traces: list[np.ndarray] = []  # of the last pass, in each window that it has been through
        self._before = (self.members, self._traces)

    @property
    def prior_scores(self) -> np.ndarray:
        return self._prior_scores

    def start(self) -> tuple[SensorRecord, Pass]:
        return self.record, self.rerun(self.members.scores)

    def rerun(self, scores: np.ndarray) -> Pass:
        self._before = (self.members, self._traces)
        self.members = ArrayMembers(self.members.numbers, self._start(scores), scores)
        self._traces = []
        traces = self._run_on(self.record.used_windows)
        return Pass(self.members.numbers, scores, traces, np.zeros(traces.shape[1:]))

    def try_rerun(self, scores: np.ndarray) -> Pass | None:
        try:
            return self.rerun(scores)
        except DivergenceError:
            self.take_back()
            return None

    def take_back(self) -> None:
        self.members, self._traces = self._before
        self.results = []

    def forecast(self) -> np.ndarray:
        return self._run_on(self._all_windows)

    def _run_on(self, last: int) -> np.ndarray:
        """Take the last pass on through the window `last`, and return all its traces."""
        for window in range(len(self._traces) + 1, last + 1):
            self.members, traces = self._through(self.members, window)
            self._traces.append(traces)
        return np.concatenate(self._traces, axis=-1)

    @property
    def windows_left(self) -> float:
        return self._windows_left

    def run_points(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points = ArrayMembers(np.arange(len(scores)), self._start(scores), scores)
        predicted = []
        for window in range(1, self.record.used_windows + 1):
            points, traces = self._unchecked(points, window)
            predicted.append(traces)
        self._windows_left -= self.record.used_windows * len(scores) / len(self._prior_scores)
        traces = np.concatenate(predicted, axis=-1)
        traces[~np.isfinite(traces).all(axis=(1, 2))] = np.nan
        return traces, np.zeros(traces.shape[1:])

    @property
    def points_left(self) -> float:
        windows = min(self._windows_left, self._windows_after_prior)
        return len(self._prior_scores) * windows / self.record.used_windows

    def advance(self, members: ArrayMembers, window: int) -> Attempt:
        members, traces = self._through(members, window)
        return Attempt(members, traces, np.zeros(traces.shape[1:]))

    def changed(
        self, members: ArrayMembers, window: int, change: FieldChange, cause: TraceFit | None
    ) -> ArrayMembers:
        names = [str(index) for index in range(members.ensemble.fields.shape[1])]
        analysis = change(members.ensemble, names, Context(cycle=window))
        return replace(members, ensemble=replace(members.ensemble, fields=analysis.fields))

    def run_windows(self, step: WindowStep, last: int, expected_attempts: int) -> FollowedTraces:
        if not self.results:
            self._before = (self.members, self._traces)
            self.members = replace(self.members, ensemble=self._start(self.members.scores))
        for window in range(len(self.results) + 1, last + 1):
            size = self.results[-1].next_model_error if self.results else 0.0
            result = step(window, self.members, size)
            assert isinstance(result.analysis, ArrayMembers)
            self.members = result.analysis
            self.results.append(result)
        return FollowedTraces(
            first=np.concatenate([result.first.predicted for result in self.results], axis=-1),
            best=np.concatenate([result.best.predicted for result in self.results], axis=-1),
        )

    def _through(self, members: ArrayMembers, window: int) -> tuple[ArrayMembers, np.ndarray]:
        """Run one window, and return the members at its end with their traces (member, sensor, time)."""
        members, traces = self._unchecked(members, window)
        if window <= self.record.used_windows:
            self._windows_left -= 1
        if not (np.isfinite(members.ensemble.fields).all() and np.isfinite(traces).all()):
            raise DivergenceError(f"the model gave NaN or an infinite value in window {window}")
        return members, traces

    def _unchecked(self, members: ArrayMembers, window: int) -> tuple[ArrayMembers, np.ndarray]:
        """Do the same, but let NaN pass, and leave the budget to the caller."""
        now, end = self.record.borders[window - 1 : window + 1]
        times = self.record.readings.times[self.record.span(window, window)]
        fields = members.ensemble.fields.copy()
        traces = np.empty((len(fields), len(self.record.sensor_names), times.size))
        for index, time in enumerate(times):
            fields = self._advance(fields, members.scores, now, time)
            traces[..., index] = self._observe(fields)
            now = time
        if now < end:
            fields = self._advance(fields, members.scores, now, end)
        return replace(members, ensemble=replace(members.ensemble, fields=fields)), traces
