"""Fit one problem of the proving ground many times, with changes to the smoother or to the case.

Only the traces are kept, and no pass is run twice. The states are never updated, which changes no parameter.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from neural_enkf.methods.smoothers.protocol import Pass, SensorRecord
from neural_enkf.methods.smoothers.smoother import Smoother
from neural_enkf.runs.cases.config import Config, RunName
from neural_enkf.runs.loop import Run
from neural_enkf.runs.points import run_points
from neural_enkf.runs.smoothing import RunSimulator
from neural_enkf.sensors.traces import TraceReadings
from studies.proving.problems import RandomProblem
from studies.proving.scoring import design_of
from studies.proving.setups import Keys

SMOOTHER = Smoother(window_updates=None)


class Shot(NamedTuple):
    """A problem's first trial, as an experimenter would have it.

    Attributes:
        case: The keys of its case, with the readings as a table.
        seed: The seed with which the proving ground runs it.
        truth: The true value of each parameter.
    """

    case: Keys
    seed: int
    truth: dict[str, float]


def shot_of(config: Config, task: RandomProblem) -> Shot:
    """Make a problem's readings."""
    design = design_of(config, task, "smoother")
    seed = design.seed_of(0)
    plain_run = design.nature.plain_run(None, seed)
    truth = design.nature.truth(plain_run, design.experiment.seed, 0)
    series = design.nature.readings(plain_run, truth, seed)
    assert series.rows is not None
    table = series.rows.pivot(index="time", columns="sensor", values="value").set_axis(series.names, axis=1)
    observations = task.case["observations"] | {"table": table.reset_index(), "sampling": None}
    return Shot(task.case | {"observations": observations}, seed, truth)


class Fitted(NamedTuple):
    """What a smoother made of a shot.

    Attributes:
        parameters: The members' values, with a column for each parameter.
        traces: Their traces (member, sensor, time) in all windows.
    """

    parameters: pd.DataFrame
    traces: np.ndarray


class Refits(RunSimulator):
    """A simulator that serves one smoother after another, and remembers every pass.

    Attributes:
        record: The readings that are used.
        readings: All readings, with the withheld and the later ones.
    """

    def __init__(self, config: Config, case: Keys, seed: int) -> None:
        run = Run(config.experiment(RunName(config.add(case), method="smoother", seed=seed)), None, threads=1)
        run.forecaster.start_recording()
        super().__init__(run)
        self.record, self._first = super().start()
        self.readings = TraceReadings.joined(self._readings)
        self._known = {self._first.scores.tobytes(): (self._first, super().forecast())}
        self._passes = [self._first]
        self._runs = 1

    def fitted(self, smoother: Smoother) -> Fitted:
        """Run a smoother from the start."""
        self._passes = [self._first]
        self._runs = 1
        traces = smoother.smooth(self, self.run.experiment.seed).traces
        parameters = pd.DataFrame(self.prior.values(self._passes[-1].scores), columns=self.prior.names)
        return Fitted(parameters, self.forecast() if traces is None else traces)

    def start(self) -> tuple[SensorRecord, Pass]:
        return self.record, self._first

    def try_rerun(self, scores: np.ndarray) -> Pass | None:
        self._runs += 1
        if scores.tobytes() not in self._known:
            numbers = self._first.numbers
            points = run_points(self.run, self.prior.values(scores), numbers, self._readings)
            used = self.record.used
            done = replace(
                self._first,
                scores=scores,
                predicted=points.predicted[..., used],
                interpolation_error=points.interpolation_error[:, used],
            )
            self._known[scores.tobytes()] = (done, points.predicted)
        done, traces = self._known[scores.tobytes()]
        if np.isnan(traces).any():
            return None
        self._passes.append(done)
        return done

    def take_back(self) -> None:
        self._passes.pop()

    def forecast(self) -> np.ndarray:
        _, traces = self._known[self._passes[-1].scores.tobytes()]
        return traces

    @property
    def windows_left(self) -> float:
        return (self.run.experiment.method.runs - self._runs) * self.record.used_windows
