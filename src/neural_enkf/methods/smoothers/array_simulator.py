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

    Its parameters and variables are named by their indices, as "0", "1" and so on.

    Args:
        start: Makes the ensemble at the first window's start from scores (member, parameter).
        advance: Takes fields (member, variable, point), the scores and two times, and returns new fields.
        observe: Returns what the sensors read of such fields, with the shape (member, sensor).
        scores: The prior's draws, which are standard normal.
        record: The readings.
        most_runs: How often each member may be run through the whole time.

    Attributes:
        members: The result so far: the members at the end of the last pass, or of the last window after it.
        results: What the smoother made of each window after the last pass.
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
        self._windows_left: float = (most_runs - 1) * self._all_windows + record.used_windows
        self._windows_after_prior = self._windows_left - self._all_windows
        self._windows_of_last_pass = 0

    @property
    def prior_scores(self) -> np.ndarray:
        return self._prior_scores

    def start(self) -> tuple[SensorRecord, Pass]:
        return self.record, self.rerun(self.members.scores, self._all_windows)

    def rerun(self, scores: np.ndarray, windows: int) -> Pass:
        self.members = ArrayMembers(self.members.numbers, self._start(scores), scores)
        predicted = []
        for window in range(1, windows + 1):
            self.members, traces = self._through(self.members, window)
            predicted.append(traces)
        self._windows_of_last_pass = windows
        traces = np.concatenate(predicted, axis=-1)
        return Pass(windows, self.members.numbers, scores, traces, np.zeros(traces.shape[1:]))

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

    @property
    def model_parameters(self) -> list[str]:
        return [str(index) for index in range(self.members.scores.shape[1])]

    def acting_parameters(self) -> list[str]:
        fields = self.members.ensemble.fields
        start, end = self.record.borders[self._windows_of_last_pass : self._windows_of_last_pass + 2]
        usual = self._advance(fields.copy(), self.members.scores, start, end)
        acting = []
        for index, name in enumerate(self.model_parameters):
            scores = self.members.scores.copy()
            scores[:, index] += 1
            if not np.array_equal(self._advance(fields.copy(), scores, start, end), usual):
                acting.append(name)
        return acting

    def advance(self, members: ArrayMembers, window: int) -> Attempt:
        members, traces = self._through(members, window)
        return Attempt(members, traces, np.zeros(traces.shape[1:]))

    def changed(
        self,
        members: ArrayMembers,
        window: int,
        change: FieldChange,
        parameters: list[str],
        cause: TraceFit | None,
    ) -> ArrayMembers:
        columns = [int(name) for name in parameters]
        ensemble = replace(members.ensemble, parameters=members.scores[:, columns] if columns else None)
        names = [str(index) for index in range(ensemble.fields.shape[1])]
        analysis = change(ensemble, names, Context(cycle=window))
        scores = members.scores.copy()
        if columns:
            scores[:, columns] = analysis.report.parameters
        return ArrayMembers(members.numbers, replace(members.ensemble, fields=analysis.fields), scores)

    def run_windows(self, step: WindowStep, expected_attempts: int) -> None:
        size = 0.0
        for window in range(self._windows_of_last_pass + 1, self._all_windows + 1):
            result = step(window, self.members, size)
            assert isinstance(result.analysis, ArrayMembers)
            self.members = result.analysis
            size = result.next_model_error
            self.results.append(result)

    def _through(self, members: ArrayMembers, window: int) -> tuple[ArrayMembers, np.ndarray]:
        """Run one window, and return the members at its end with their traces (member, sensor, time)."""
        members, traces = self._unchecked(members, window)
        if not (np.isfinite(members.ensemble.fields).all() and np.isfinite(traces).all()):
            raise DivergenceError(f"the model gave NaN or an infinite value in window {window}")
        self._windows_left -= 1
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
