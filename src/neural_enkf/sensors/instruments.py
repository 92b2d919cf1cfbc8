"""Sensors as they are: an uncertain zero, drift, gain, place and clock; a lag, a decay, and saturation."""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np

from neural_enkf.sensors.places import UncertainPlaces
from neural_enkf.sensors.response import Response
from neural_enkf.sensors.schedule import TIME_TOLERANCE
from neural_enkf.sensors.series import Series
from neural_enkf.sensors.settings import Clock
from neural_enkf.sensors.tables.probe_files import Samples
from neural_enkf.sensors.tables.sensor_lists import instrument_columns, instrument_numbers, parameter_names
from neural_enkf.sensors.traces import JoinedSamples

CLOCK = "clock"  # the name of the parameter for the clock's offset
IDEAL = {"zero": 0.0, "gain": 1.0, "drift": 0.0}  # each kind of parameter, in a sensor that lacks the fault

# A decay depends on the flow between the readings too. So a model that is read only at stops gets so many
# in a decay time, which leaves an error of at most 0.5% of a jump; but no more than so many in the record.
STOPS_PER_DECAY_TIME = 100
MOST_STOPS_FOR_DECAY = 1000


class Instruments:
    """How a case's sensors turn the flow's values into what they show.

    A sensor reads the flow at its place, and follows that with its `Response`. It shows
    gain * that + zero + drift * the share of the record that has passed, within its limits, and all in the
    table's units. An uncertain zero, gain, drift, place or clock is a parameter of each member, with a name
    such as zero_p1 or clock.

    Args:
        series: The sensors, with any of the instrument columns, and the times of their readings.
        clock: The offset of the record's clock, if the case gives one.
        time_unit: The model's unit of time, if it is known.

    Attributes:
        low: The least that each sensor can show (sensor,), or -inf.
        high: The most that each sensor can show (sensor,), or inf.
        places: The parameters of the uncertain places.
        priors: The mean and the standard deviation of every parameter of the sensors, by its name.
        owners: The position of the sensor that each of those belongs to. The clock belongs to none.
        level_error: By how much each sensor's level may be off (sensor,), as a standard deviation. It is
            infinite for one that decays.
        are_calibrated: Marks the sensors that show only values which the flow has had at their places.
        decay: Whether any sensor decays.
        need_traces: Whether they cannot be modelled from the states at the analyses alone.
        are_ideal: Whether every sensor shows just the flow's value, at its listed place and the model's time.
    """

    def __init__(self, series: Series, clock: Clock | None, time_unit: str | None = None) -> None:
        sensors = series.sensors
        headings = instrument_columns(sensors)
        units = sensors.row_units()
        self.low = np.fmax(instrument_numbers(sensors, "saturation_low", units), -np.inf)  # where it is NaN
        self.high = np.fmin(instrument_numbers(sensors, "saturation_high", units), np.inf)
        if "saturation_high" in headings:
            sensors.refuse(self.low >= self.high, headings["saturation_high"], "must be above saturation_low")

        response_times = np.nan_to_num(instrument_numbers(sensors, "response_time", time_unit or "s"))
        decay_times = np.nan_to_num(instrument_numbers(sensors, "decay_time", time_unit or "s"))
        decays = decay_times > 0
        self.decay = bool(decays.any())
        if self.decay:
            is_too_short = decays & (decay_times <= response_times)
            sensors.refuse(is_too_short, headings["decay_time"], "must be above response_time")
        self._response = Response(response_times, decay_times)
        self._shortest_decay = decay_times.min(where=decays, initial=np.inf)

        self.places = UncertainPlaces(sensors)
        self.priors: dict[str, tuple[float, float]] = {}
        if clock and clock.std:
            self.priors[CLOCK] = (clock.mean, clock.std)
        stds = {}
        self._names: dict[str, dict[int, str]] = {}  # for each kind of parameter, by the sensors' positions
        for kind, ideal in IDEAL.items():
            unit = "1" if kind == "gain" else units
            stds[kind] = np.nan_to_num(instrument_numbers(sensors, f"{kind}_std", unit))
            self._names[kind] = parameter_names(sensors, kind, stds[kind] > 0)
            for sensor, name in self._names[kind].items():
                self.priors[name] = (ideal, float(stds[kind][sensor]))
        self.priors |= self.places.priors
        self.owners = {name: sensor for name, (_, sensor) in self.places.cells.items()}
        for names in self._names.values():
            self.owners |= {name: sensor for sensor, name in names.items()}

        self._mean_offset = clock.mean if clock else 0.0
        self._record_start = series.start
        self._record_length = _end_of_record(series) - series.start
        self.level_error = np.where(decays, np.inf, np.hypot(stds["zero"], stds["drift"]))
        is_displaced = instrument_numbers(sensors, "place_std") > 0
        self.are_calibrated = (self.level_error == 0) & (stds["gain"] == 0) & ~is_displaced
        self.need_traces = bool(clock or self._response.sensors)
        saturates = np.isfinite([self.low, self.high]).any()
        self.are_ideal = not (self.need_traces or self.priors or saturates)

    def offset(self, parameters: Mapping[str, float]) -> float:
        """Return the model's time when the record's clock shows 0, for a member with these parameters."""
        return parameters.get(CLOCK, self._mean_offset)

    def needed_stops(self, start: float, stops: tuple[float, ...]) -> tuple[float, ...]:
        """Return the stops of a step from `start`, with more between them if a decay needs that."""
        if not self.decay:
            return stops
        longest_gap = max(
            self._shortest_decay / STOPS_PER_DECAY_TIME, self._record_length / MOST_STOPS_FOR_DECAY
        )
        needed = []
        for earlier, stop in pairwise([start, *stops]):
            pieces = math.ceil((stop - earlier) / longest_gap - TIME_TOLERANCE)
            needed += [earlier + (stop - earlier) * piece / pieces for piece in range(1, pieces)]
            needed.append(stop)
        return tuple(needed)

    def followed(
        self, samples: Samples, start: float, earlier: Samples | None, memory: np.ndarray | None
    ) -> tuple[Samples, np.ndarray | None]:
        """Return a member's samples after each sensor's response and decay, and the sensors' new memory.

        Args:
            samples: The flow's values at the sensors during one step, on the record's clock.
            start: The time at which the step's window starts.
            earlier: What this gave for the step before, if there was one.
            memory: The memory that it gave then.
        """
        if self._response.sensors:
            if earlier is not None:
                earlier_times, _ = earlier
                samples = _reaching_back(samples, earlier_times[-1])
            samples, memory = self._response.followed(samples, memory)
        if self._names["drift"]:
            samples = _reaching_back(samples, start)  # a zero drifts even before the flow has begun
        return samples, memory

    def shown(self, samples: JoinedSamples, members: Sequence[Mapping[str, float]]) -> JoinedSamples:
        """Return what the sensors show, after their gains, zeros, drifts and saturation.

        Args:
            samples: What `followed` gave for each member, in the table's units.
            members: Each member's parameters. A gain, a zero or a drift that is not among them is ideal.
        """
        values = samples.values
        if self._names["gain"]:
            values = values * self._at_samples("gain", members, samples.counts)
        if self._names["zero"]:
            values = values + self._at_samples("zero", members, samples.counts)
        if self._names["drift"]:
            share_of_record = (samples.times - self._record_start) / self._record_length
            values = values + share_of_record[:, None] * self._at_samples("drift", members, samples.counts)
        return samples._replace(values=values.clip(self.low, self.high))

    def _at_samples(
        self, kind: str, members: Sequence[Mapping[str, float]], counts: Sequence[int]
    ) -> np.ndarray:
        """Return one kind of parameter (sample, sensor), for members that have so many samples each."""
        values = np.full((len(members), self.low.size), IDEAL[kind])
        for sensor, name in self._names[kind].items():
            values[:, sensor] = [member.get(name, IDEAL[kind]) for member in members]
        return np.repeat(values, counts, axis=0)


def _end_of_record(series: Series) -> float:
    """Return the time of the last reading that is used, which no forecast beyond it changes."""
    last_analysis = float(series.times[series.used_cycles - 1])
    if series.rows is None:
        return last_analysis
    times = series.rows.time.to_numpy()
    in_run = (times > series.start) & (times <= last_analysis + TIME_TOLERANCE * abs(last_analysis))
    is_used = in_run & ~series.withheld[series.rows.sensor.to_numpy()]
    return float(times[is_used].max()) if is_used.any() else last_analysis


def _reaching_back(samples: Samples, time: float) -> Samples:
    """Return samples that start no later than `time`. Across the gap, they have their first values."""
    times, values = samples
    if times[0] <= time:
        return samples
    return np.append(time, times), np.concatenate([values[:1], values])
