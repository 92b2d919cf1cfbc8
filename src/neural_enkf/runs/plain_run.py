"""One run of a case's model from given parameters, with no ensemble, no noise and no analysis."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from neural_enkf.errors import SolverError
from neural_enkf.models.protocol import TRUTH, State
from neural_enkf.runs.cases.experiment import Experiment
from neural_enkf.runs.loop import Run
from neural_enkf.sensors.reader import StateReader
from neural_enkf.sensors.recording import Recording
from neural_enkf.sensors.series import Series
from neural_enkf.sensors.tables.probe_files import Samples


@dataclass(frozen=True)
class Sensed:
    """What the sensors showed of a plain run, with their faults and without their noise.

    Attributes:
        times: The times of the model's own samples, on the record's clock.
        values: The samples (time, sensor), in the fields' units.
        arrival_times: The time of each of the case's arrivals, with NaN for a front that never came.
        reader: It reads the run's states.
    """

    times: np.ndarray
    values: np.ndarray
    arrival_times: np.ndarray
    reader: StateReader

    def at(self, times: np.ndarray, sensor: int) -> np.ndarray:
        """Return what one sensor showed at these times."""
        return np.interp(times, self.times, self.values[:, sensor])


class PlainRun:
    """Runs the model of an experiment as its true run would be run.

    Args:
        experiment: Its case gives the model and the sensors. Its method plays no part.
        folder: A folder for the files of a model's commands. Other models need none.
        series: The sensors and their times, in place of the case's own.
    """

    def __init__(self, experiment: Experiment, folder: Path | None, series: Series | None = None) -> None:
        self.run = Run(experiment.along_traces(), folder, threads=1, series=series)
        self.case = experiment.case
        self.plan = self.run.plan
        self.series = self.run.series
        self.forecaster = self.run.forecaster
        self._prepare_model()
        self.forecaster.confine_places()
        if self.case.moves:
            read = self.series if self.case.gives_traces else self.series.at_analyses()
            self.plan.recording = Recording(read, resolution=0, seed=experiment.seed)

    @property
    def usual_values(self) -> dict[str, float]:
        """Every parameter's value in the true run, or else its known value or the mean of its prior."""
        means = {name: gaussian.middle for name, gaussian in self.plan.prior.gaussians.items()}
        return means | self.case.true_values

    def sensed(
        self, values: Mapping[str, float], on_state: Callable[[State], None] = lambda state: None
    ) -> Sensed:
        """Run the model through all cycles.

        Args:
            values: The value of every parameter, those of the sensors included.
            on_state: Is handed the state at the end of each cycle.

        Raises:
            SolverError: The model has failed.
        """
        model = self.run.model
        of_model = {name: value for name, value in values.items() if name not in self.plan.prior.of_sensors}
        self._prepare_model()

        last: State | None = None
        reader: StateReader | None = None
        samples: list[Samples] = []
        for cycle in range(1, self.run.cycles + 1):
            step = self.plan.step(cycle, TRUTH, of_model, values)
            outcome = self.forecaster.alone(step, last, None if last else self.forecaster.judge_places)
            state = self.forecaster.as_sensed(outcome, last, values, step)
            if isinstance(state, str):
                raise SolverError(f"cycle {cycle}: {model.explain(TRUTH, state)}")
            reader = reader or self.forecaster.reader_of(state.dataset, self.run.progress.warner(cycle))
            samples.append(self._samples(state, reader, values, cycle))
            on_state(state)
            model.forget([last] if last else [])
            last = state

        assert last and reader
        arrival_times = np.empty(0)
        timer = self.run.observer.timer
        if timer:
            all_arrivals = np.ones(len(timer.arrivals), bool)
            crossings, _ = timer.run_on({TRUTH: step}, {TRUTH: last}, {TRUTH: values}, all_arrivals)
            arrival_times = crossings[TRUTH].times
        times, readings = zip(*samples, strict=True)
        return Sensed(np.concatenate(times), np.concatenate(readings), arrival_times, reader)

    def _prepare_model(self) -> None:
        if self.run.folder:
            (self.run.folder / "logs").mkdir(parents=True, exist_ok=True)
            self.run.model.prepare(self.plan.steps(1, self.plan.first)[0])

    def _samples(self, state: State, reader: StateReader, values: Mapping[str, float], cycle: int) -> Samples:
        """Return what the sensors showed in a cycle. A flow that does not move is read once."""
        if state.samples is None:
            times = self.series.times[cycle - 1 : cycle]
            readings = reader.read(reader.of_truth(state.dataset), [state.dataset])
        else:
            shown = self.run.observer.shown(reader, [state], [dict(values)])
            times = shown.times
            readings = reader.in_fields_units(shown.values)
        if not np.isfinite(readings).all():
            raise SolverError(f"cycle {cycle}: the model gave NaN or an infinite value at a sensor")
        return times, readings
