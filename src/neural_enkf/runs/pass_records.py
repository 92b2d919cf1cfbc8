"""What a smoother's run saves, and how that becomes the records of its cycles.

Most passes are replaced by the next. So a pass saves its bare arrays, and only two are ever scored: the
prior's, which is stored as the forecast, and the one that is kept, which is stored as the analysis.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from neural_enkf.models.protocol import BareFields, State
from neural_enkf.runs.ledger import Account
from neural_enkf.runs.members import Members
from neural_enkf.runs.observer import Measured
from neural_enkf.runs.records import ALONG_TRACES, Cycle, Recorder, Stage, StageArrays
from neural_enkf.runs.sweeps import Sweep
from neural_enkf.sensors.crossings import Crossings
from neural_enkf.sensors.traces import TraceReadings


@dataclass(frozen=True)
class PassCycle:
    """One cycle of a pass, of its forecast, or of the windows with updates of the states.

    Attributes:
        stage: The members at its end. They are scored at once only if their fields are too large to keep.
        measured: What they are compared with. Only the prior's pass has it.
        recorder: The run's recorder. Only the first cycle of the prior's pass has it.
        interpolation_error: The error of reading the members' traces, with the shape (sensor, time).
        seconds: The time that it took.
        first_traces: In a window with updates, those of the first attempt, for all members of the run.
        model_error: The size of the model error in such a window.
    """

    stage: StageArrays | Stage
    measured: Measured | None
    recorder: Recorder | None
    interpolation_error: np.ndarray
    seconds: float = 0.0
    first_traces: np.ndarray | None = None
    model_error: float = 0.0

    def traces_of(self, numbers: np.ndarray) -> np.ndarray:
        """Return the traces (member, sensor, time) of the members with these numbers, or NaN if lost."""
        if isinstance(self.stage, Stage):
            return self.stage.variables["trace"].values[numbers]
        assert self.stage.traces is not None
        if np.array_equal(numbers, self.stage.numbers):
            return self.stage.traces
        traces = np.full((numbers.size, *self.stage.traces.shape[1:]), np.nan)
        traces[np.isin(numbers, self.stage.numbers)] = self.stage.traces[np.isin(self.stage.numbers, numbers)]
        return traces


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
AHEAD = "ahead-"  # the name of the sweep that takes the kept pass beyond the last analysis
WINDOWS = ""  # that of the sweep with updates of the states


def pass_name(index: int) -> str:
    """Return the name of a pass's sweep. The prior's has the index 0."""
    return f"pass{index}-"


def joined_traces(cycles: Iterable[PassCycle], numbers: np.ndarray) -> np.ndarray:
    """Return the traces (member, sensor, time) of some members, through cycles that follow each other."""
    return np.concatenate([cycle.traces_of(numbers) for cycle in cycles], axis=-1)


def pass_cycles(prior: Sweep, analyses: Iterable[PassCycle] | None = None) -> Iterator[Cycle]:
    """Yield the cycles' records. Up to the last analysis the forecast is the prior's, which saw no reading.

    Args:
        prior: The prior's pass.
        analyses: The cycles of the result, from the first on. By default they are the prior's too.
    """
    if not prior.members:
        return
    recorder: Recorder = prior.record(1).recorder
    pairs = ((cycle, cycle) for cycle in prior.records())
    if analyses is not None:
        pairs = ((before, after) for before, after in zip(prior.records(), analyses, strict=False))
    for number, (before, after) in enumerate(pairs, start=1):
        analysis = _scored(after.stage, number, before.measured, recorder)
        forecast = analysis
        if after is not before and number <= recorder.used_cycles:
            forecast = _scored(before.stage, number, before.measured, recorder)
        yield replace(recorder.cycle(number, forecast, analysis, before.measured), seconds=after.seconds)


def with_traces(
    cycles: Iterable[Cycle], prior: Sweep, plain: Iterable[PassCycle], numbers: np.ndarray, traces: np.ndarray
) -> Iterator[Cycle]:
    """Yield records with a smoother's own traces in their analyses, and with the plain ones beside them.

    Args:
        cycles: The records.
        prior: The prior's pass, which has the readings.
        plain: The cycles of the fitted members' plain runs.
        numbers: The members that the smoother's traces have a row for.
        traces: Those traces in all cycles, with the shape (member, sensor, time).
    """
    recorder: Recorder = prior.record(1).recorder
    for number, (cycle, plain_cycle) in enumerate(zip(cycles, plain, strict=True), start=1):
        plain_traces = plain_cycle.traces_of(numbers)
        own, traces = np.split(traces, [plain_traces.shape[-1]], axis=-1)
        stored = recorder.per_member(numbers, ALONG_TRACES, own)
        analysis = recorder.with_traces(cycle.analysis, number, stored, prior.record(number).measured)
        forecast = cycle.forecast if number <= recorder.used_cycles else analysis
        variables = cycle.variables | {
            "trace_model": recorder.per_member(numbers, ALONG_TRACES, plain_traces)
        }
        yield replace(cycle, forecast=forecast, analysis=analysis, variables=variables)


def _scored(stage: StageArrays | Stage, number: int, measured: Measured, recorder: Recorder) -> Stage:
    return stage if isinstance(stage, Stage) else recorder.stage("forecast", number, stage, measured)
