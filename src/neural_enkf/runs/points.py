"""Run a few single points of the parameters, which are no members, and read their traces."""

import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from neural_enkf.runs.forecaster import Forecast
from neural_enkf.runs.loop import Run
from neural_enkf.runs.members import Members
from neural_enkf.sensors.traces import TraceReadings

log = logging.getLogger(__name__)


class PointRuns(NamedTuple):
    """What became of some points.

    Attributes:
        predicted: What the sensors read, with the shape (point, sensor, time). It is NaN from the window on
            in which a point failed.
        interpolation_error: The error of that, with the shape (sensor, time).
        cycles_run: How many cycles all of them together were run through.
    """

    predicted: np.ndarray
    interpolation_error: np.ndarray
    cycles_run: float


def run_points(
    run: Run, parameters: np.ndarray, numbers: np.ndarray, windows: list[TraceReadings]
) -> PointRuns:
    """Run points side by side through the first windows, and let the model forget their states.

    Args:
        run: The run.
        parameters: The points' values of the prior's parameters, with the shape (point, parameter).
        numbers: The members whose folders and logs the points may borrow. No more run at once.
        windows: The readings of each window to go through.
    """
    batches = []
    for first in range(0, len(parameters), numbers.size):
        batch = parameters[first : first + numbers.size]
        batches.append(_run_batch(run, Members(numbers[: len(batch)], batch), windows))
    return PointRuns(
        np.concatenate([batch.predicted for batch in batches]),
        np.sqrt(np.mean([batch.interpolation_error**2 for batch in batches], axis=0)),
        sum(batch.cycles_run for batch in batches),
    )


def _run_batch(run: Run, points: Members, windows: list[TraceReadings]) -> PointRuns:
    numbers = points.numbers
    predicted = [np.full((numbers.size, *readings.values.shape), np.nan) for readings in windows]
    errors = [np.zeros(readings.values.shape) for readings in windows]
    cycles_run = 0.0
    run.progress.expect(len(windows) + run.cycles)  # a pass of the members is still to come
    for index, readings in enumerate(windows):
        cycles_run += points.numbers.size
        points = _advance(run, index + 1, points)
        if not points.states:
            break
        forecast = Forecast(index + 1, points, run.model.sensors_in(points.states[0].dataset))
        if run.observer.timer:
            # That a trial point misses a threshold says nothing of the case.
            forecast = run.observer.timer.awaited(forecast, readings, warns=False)
            cycles_run += forecast.members.cycles_run * points.numbers.size
        traces, errors[index] = run.observer.predict(forecast, readings)
        predicted[index][np.isin(numbers, points.numbers)] = traces
    run.model.forget(points.states)
    return PointRuns(np.concatenate(predicted, axis=-1), np.hstack(errors), cycles_run)


def _advance(run: Run, cycle: int, points: Members) -> Members:
    """Take the points through a cycle, and return those that got through."""
    last = points.by_number
    drawn = run.plan.drawn_values(points)
    steps = run.plan.steps(cycle, points)
    run.progress.label = f"single runs, cycle {cycle}/{run.cycles}"
    run.progress.begin(len(steps))
    outcomes = run.forecaster.side_by_side(list(steps.values()), last, on_done=run.progress.member_done)

    states = {}
    for number, outcome in outcomes.items():
        sensed = run.forecaster.as_sensed(outcome, last.get(number), drawn[number], steps[number])
        if isinstance(sensed, str):
            log.info("cycle %d: a single run failed, which costs no member: %s", cycle, sensed)
        else:
            states[number] = sensed
    run.model.forget(points.states)
    return replace(points.among(np.array(list(states))), states=list(states.values()))
