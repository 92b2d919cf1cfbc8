"""What a smoother's run saves, and how that becomes the records of its cycles.

Most passes are replaced by the next. So a pass saves its bare arrays, and only two are ever scored: the
prior's, which is stored as the forecast, and the last, which is stored as the analysis.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from neural_enkf.models.protocol import BareFields, State
from neural_enkf.runs.ledger import Account
from neural_enkf.runs.members import Members
from neural_enkf.runs.observer import Measured
from neural_enkf.runs.records import Cycle, Recorder, Stage, StageArrays
from neural_enkf.runs.sweeps import Sweep
from neural_enkf.sensors.crossings import Crossings
from neural_enkf.sensors.traces import TraceReadings


@dataclass(frozen=True)
class PassCycle:
    """One cycle of a pass.

    Attributes:
        stage: The members at its end. They are scored at once only if their fields are too large to keep.
        measured: What they are compared with. Only the prior's pass has it.
        recorder: The run's recorder. Only the first cycle of the prior's pass has it.
        interpolation_error: The error of reading the members' traces, with the shape (sensor, time).
        seconds: The time that it took.
    """

    stage: StageArrays | Stage
    measured: Measured | None
    recorder: Recorder | None
    interpolation_error: np.ndarray
    seconds: float = 0.0

    def traces_of(self, numbers: np.ndarray) -> np.ndarray:
        """Return the traces (member, sensor, time) of the members with these numbers."""
        if isinstance(self.stage, Stage):
            return self.stage.variables["trace"].values[numbers]
        assert self.stage.traces is not None
        if numbers.size == self.stage.numbers.size:
            return self.stage.traces
        return self.stage.traces[np.isin(self.stage.numbers, numbers)]


@dataclass(frozen=True)
class PassSummary:
    """What outlives a pass's cycles, so that a resumed smoother can take the same decisions again.

    Attributes:
        members: Those at its end, without their states.
        predicted: Their traces, with the shape (member, sensor, time).
        interpolation_error: The error of those, with the shape (sensor, time).
        seconds: The time that this pass and all before it took.
    """

    members: Members
    predicted: np.ndarray
    interpolation_error: np.ndarray
    seconds: float


STORED = (
    *(BareFields, Crossings, State, Account, Members, TraceReadings, Measured),
    *(StageArrays, Stage, Cycle, Recorder, PassCycle, PassSummary),
)


def pass_name(index: int) -> str:
    """Return the name of a pass's sweep. The prior's has the index 0."""
    return f"pass{index}-"


def pass_cycles(prior: Sweep, last: Sweep, seconds: float | None = None) -> Iterator[Cycle]:
    """Yield the records of the cycles that the `last` pass went through, with the `prior` as the forecast.

    Args:
        prior: The prior's pass.
        last: The last pass. It may be the prior's too.
        seconds: The time to store for each cycle. By default it is that of the prior's pass.
    """
    if not last.members:
        return
    recorder: Recorder = prior.record(1).recorder
    laters = last.records() if last is not prior else None
    for number, before in enumerate(prior.records(), start=1):
        if number > last.done:
            return
        forecast = _scored(before.stage, number, before.measured, recorder)
        analysis = _scored(next(laters).stage, number, before.measured, recorder) if laters else forecast
        record = recorder.cycle(number, forecast, analysis, before.measured)
        yield replace(record, seconds=before.seconds if seconds is None else seconds)


def in_order(*parts: Iterable[Cycle]) -> Iterator[Cycle]:
    """Yield the records of parts that follow each other, with each `earlier_analysis` in its place."""
    waiting = None
    for part in parts:
        for record in part:
            if waiting and record.earlier_analysis:
                waiting = replace(waiting, analysis=record.earlier_analysis)
            if waiting:
                yield waiting
            waiting = record
    if waiting:
        yield waiting


def _scored(stage: StageArrays | Stage, number: int, measured: Measured, recorder: Recorder) -> Stage:
    return stage if isinstance(stage, Stage) else recorder.stage("forecast", number, stage, measured)
