"""Times of arrival in a run: the measured ones of each window, and those of the members.

An arrival belongs to the window in which it was measured. A member whose front has not come by that
window's end is run on, alone, until it has. That further run serves only to time the front.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from neural_enkf.models.protocol import State, Step
from neural_enkf.runs.forecaster import Forecast, Forecaster
from neural_enkf.sensors.arrivals import Arrivals
from neural_enkf.sensors.crossings import Crossings
from neural_enkf.sensors.schedule import just_after
from neural_enkf.sensors.traces import TraceReadings
from neural_enkf.support.randomness import generator

# The steps by which a member is run on end at these multiples of the time from the start to the window's end.
WAITS = (1, 1.1, 1.3, 2, 4, 8)
EARLY_SHARE = 0.2  # of the measured delay: the time given to a front that had passed before the start
STOPS_PER_WAIT = 20  # of a model with no clock of its own


class ArrivalTimer:
    """Adds a run's arrivals to its traces. Each is the one entry in its sensor's trace, and holds a time."""

    def __init__(self, forecaster: Forecaster, arrivals: Arrivals) -> None:
        self.forecaster = forecaster
        self.plan = forecaster.plan
        self.series = forecaster.plan.series
        self.arrivals = arrivals
        self.sensors = np.flatnonzero(self.series.is_arrival)
        self._noise = generator(forecaster.experiment.seed, "arrivals").normal(0, arrivals.sigma)

    def with_measured(self, forecast: Forecast, traces: TraceReadings) -> TraceReadings:
        """Return a cycle's readings with its arrivals, which a twin experiment takes from its true run."""
        times = self.arrivals.times
        values = times
        if times is None or values is None:
            times = _crossings_of(forecast.members.truth).times
            values = times + self._noise
            self._warn_of_missing_truth(forecast.cycle, times)
        start, end = just_after(self.series.borders[forecast.cycle - 1 : forecast.cycle + 1])
        is_due = times <= end
        if forecast.cycle > 1:
            is_due &= times > start
        # Noise may carry a drawn time out of its window, or to before the start.
        earliest = np.nextafter(start, np.inf)
        moments = values.clip(earliest, self.series.borders[forecast.cycle])
        values = np.maximum(values, self.series.start + self.arrivals.sigma / 100)
        return traces.with_entries(
            self.sensors[is_due], moments[is_due], values[is_due], self.arrivals.sigma[is_due]
        )

    def awaited(self, forecast: Forecast, traces: TraceReadings, warns: bool = True) -> Forecast:
        """Return the forecast with a time for each member at each of the arrivals among the `traces`."""
        is_due = np.count_nonzero(traces.present[self.sensors], axis=1) > 0
        if not is_due.any():
            return forecast
        members = forecast.members
        numbers = members.numbers.tolist()
        steps = self.plan.steps(forecast.cycle, members)
        drawn = self.plan.drawn_values(members)
        states = dict(zip(numbers, self._with_early_members(members.states, traces), strict=True))
        later, time_run = self.run_on(steps, states, drawn, is_due)

        timed_states = []
        for number, state in states.items():
            crossings = self._timed(_crossings_of(state), later[number], is_due)
            timed_states.append(replace(state, crossings=crossings))
        if warns:
            self._warn_of_missing_fronts(forecast.cycle, later.values(), is_due)
        cycles_run = time_run / len(numbers) / np.diff(self.series.borders).mean()
        members = replace(members, states=timed_states, cycles_run=members.cycles_run + cycles_run)
        return replace(forecast, members=members)

    def run_on(
        self,
        steps: Mapping[int, Step],
        states: Mapping[int, State],
        drawn: Mapping[int, Mapping[str, float]],
        is_due: np.ndarray,
    ) -> tuple[dict[int, Crossings], float]:
        """Run members on until the marked arrivals have come, or their solver fails, or the wait is over.

        Args:
            steps: The steps that they have just taken, by their numbers.
            states: Their states after those.
            drawn: Their values of the prior's parameters.
            is_due: Marks the arrivals to wait for.

        Returns:
            Each member's crossings, and the time for which all of them together were run.
        """
        latest = dict(states)
        waiting = list(states)
        time_run = 0.0
        for wait in pairwise(WAITS):
            waiting = [
                number for number in waiting if np.isnan(_crossings_of(latest[number]).times[is_due]).any()
            ]
            further = {number: self._further_step(steps[number], wait) for number in waiting}
            time_run += sum(step.end - step.start for step in further.values())
            for number, outcome in self.forecaster.side_by_side(list(further.values()), latest).items():
                sensed = self.forecaster.as_sensed(outcome, latest[number], drawn[number], further[number])
                if isinstance(sensed, str):
                    waiting.remove(number)
                    continue
                if latest[number] is not states[number]:
                    self.forecaster.model.forget([latest[number]])
                latest[number] = sensed
        self.forecaster.model.forget(
            latest[number] for number in states if latest[number] is not states[number]
        )
        return {number: _crossings_of(state) for number, state in latest.items()}, time_run

    def fill_in(
        self, forecast: Forecast, traces: TraceReadings, predicted: np.ndarray, error: np.ndarray
    ) -> None:
        """Write the members' times into the arrivals' rows of the `predicted` traces and of their `error`."""
        crossings = [_crossings_of(state) for state in forecast.members.states]
        times = np.array([member.times for member in crossings])
        steps = np.array([member.steps for member in crossings])
        present = traces.present[self.sensors]
        predicted[:, self.sensors] = np.where(present, times[..., None], np.nan)
        # A sharp front may have come at any time between two samples.
        error[self.sensors] = np.sqrt(np.mean(steps**2, axis=0) / 12)[:, None]

    def _with_early_members(self, states: Sequence[State], traces: TraceReadings) -> list[State]:
        """Give an early time to each member that starts beyond a threshold, if most others start before it.

        Its front has passed already, and waiting for it would make that member look late.
        """
        sides = np.sign([_crossings_of(state).first_gaps for state in states])
        measured = np.fmax.reduce(traces.values[self.sensors], axis=1)  # NaN for one that is not due
        early = self.series.start + EARLY_SHARE * (measured - self.series.start)
        has_passed = (sides * sides.sum(axis=0) < 0) & ~np.isnan(measured)
        changed = []
        for state, passed in zip(states, has_passed, strict=True):
            crossings = _crossings_of(state)
            times = np.where(passed, early, crossings.times)
            changed.append(replace(state, crossings=replace(crossings, times=times)))
        return changed

    def _further_step(self, step: Step, wait: tuple[float, float]) -> Step:
        elapsed = self.series.borders[step.cycle] - self.series.start
        start, end = (float(step.end + (multiple - 1) * elapsed) for multiple in wait)
        stops = np.linspace(start, end, STOPS_PER_WAIT + 1)[1:]
        return step._replace(start=start, end=end, stops=tuple(stops.tolist()))

    def _timed(self, now: Crossings, later: Crossings, is_due: np.ndarray) -> Crossings:
        """Return a member's crossings, with those that are due taken from its further run."""
        times = later.times_or_stand_ins(self.series.start)
        return replace(
            now, times=np.where(is_due, times, now.times), steps=np.where(is_due, later.steps, now.steps)
        )

    def _warn_of_missing_fronts(self, cycle: int, members: Iterable[Crossings], is_due: np.ndarray) -> None:
        never_came = np.isnan([member.times for member in members]).all(axis=0) & is_due
        if never_came.any():
            self.forecaster.progress.warner(cycle)(
                f"no member crosses the threshold of {self._names(never_came)}, even in {WAITS[-1]} times "
                "the time; check the threshold's unit and the place, or widen the prior"
            )

    def _warn_of_missing_truth(self, cycle: int, times: np.ndarray) -> None:
        if cycle == self.series.times.size and np.isnan(times).any():
            self.forecaster.progress.warner(cycle)(
                f"the true run has not crossed the threshold of {self._names(np.isnan(times))} by its end, "
                "so there is no reading of that"
            )

    def _names(self, marked: np.ndarray) -> str:
        return ", ".join(self.series.names[sensor] for sensor in self.sensors[marked])


def _crossings_of(state: State | None) -> Crossings:
    assert state is not None and state.crossings is not None
    return state.crossings
