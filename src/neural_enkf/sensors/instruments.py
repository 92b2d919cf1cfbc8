"""Sensors as they are: an uncertain zero, gain and clock, a response time, and saturation."""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from neural_enkf.errors import InputError
from neural_enkf.sensors.settings import Clock
from neural_enkf.sensors.tables.probe_files import Samples
from neural_enkf.sensors.tables.sensor_lists import INSTRUMENT_COLUMNS, instrument_columns
from neural_enkf.sensors.tables.table import Table
from neural_enkf.support.compiling import kernels

CLOCK = "clock"  # the name of the parameter for the clock's offset
IDEAL_ZERO = 0.0
IDEAL_GAIN = 1.0
SHORTEST_STEP = 1e-12  # in response times, so that two samples at one time cause no division by zero


@kernels()
def _lag(times: np.ndarray, values: np.ndarray, response_time: float, first: float) -> np.ndarray:
    """Solve response_time dy/dt = value - y from y = `first`, and return y at each of the times.

    Each step is exact for values that are linear between their times.
    """
    lagged = np.full(times.size, first)
    for i in range(1, times.size):
        step = max((times[i] - times[i - 1]) / response_time, SHORTEST_STEP)
        caught_up = -math.expm1(-step)  # the share of an earlier lag that dies away in this step
        new_lag = (values[i] - values[i - 1]) * caught_up / step
        lagged[i] = values[i] - new_lag + (1 - caught_up) * (lagged[i - 1] - values[i - 1])
    return lagged


class Instruments:
    """How a case's sensors turn the flow's values into what they show.

    A sensor lags behind the flow. It shows gain * lagged value + zero, within its limits, and all in the
    table's units. An uncertain zero, gain or clock is a parameter of each member, with a name such as
    zero_p1, gain_p1 or clock.

    Args:
        sensors: The list of sensors, with any of the instrument columns.
        names: The sensors' names.
        clock: The offset of the record's clock, if the case gives one.

    Attributes:
        zero_std: The standard deviation of each sensor's zero (sensor,), which is 0 if that is certain.
        low: The least that each sensor can show (sensor,), or -inf.
        high: The most that each sensor can show (sensor,), or inf.
        priors: The mean and the standard deviation of each of those parameters, by its name.
        are_ideal: Whether every sensor shows just the flow's value, at the model's time.
    """

    def __init__(self, sensors: Table, names: Sequence[str], clock: Clock | None) -> None:
        sensors = _with_standard_headings(sensors)
        columns = _instrument_numbers(sensors)
        self.zero_std = np.nan_to_num(columns["zero_std"])
        self.low = np.where(np.isnan(columns["saturation_low"]), -np.inf, columns["saturation_low"])
        self.high = np.where(np.isnan(columns["saturation_high"]), np.inf, columns["saturation_high"])
        sensors.refuse(self.low >= self.high, "saturation_high", "must be above saturation_low")

        # The methods below run for every member in every window, so what they need is prepared here.
        self._mean_offset = clock.mean if clock else 0.0
        self._zero_names = _parameter_names("zero", names)
        self._gain_names = _parameter_names("gain", names)
        self._response_times: dict[int, float] = {}  # of the sensors that lag, by their positions
        for sensor, response_time in enumerate(columns["response_time"].tolist()):
            if response_time > 0:
                self._response_times[sensor] = response_time

        self.priors: dict[str, tuple[float, float]] = {}
        if clock and clock.std:
            self.priors[CLOCK] = (clock.mean, clock.std)
        self.priors |= _priors(sensors, "zero", self._zero_names, IDEAL_ZERO, columns["zero_std"])
        self.priors |= _priors(sensors, "gain", self._gain_names, IDEAL_GAIN, columns["gain_std"])

        saturates = np.isfinite([self.low, self.high]).any()
        self.are_ideal = not any([clock, self.priors, self._response_times, saturates])

    @cached_property
    def are_calibrated(self) -> np.ndarray:
        """Marks the sensors whose zero and gain are both known."""
        pairs = zip(self._zero_names, self._gain_names, strict=True)
        return np.array([zero not in self.priors and gain not in self.priors for zero, gain in pairs])

    def offset(self, parameters: Mapping[str, float]) -> float:
        """Return the model's time when the record's clock shows 0, for a member with these parameters."""
        return parameters.get(CLOCK, self._mean_offset)

    def lagged(self, samples: Samples, earlier: Samples | None) -> Samples:
        """Return a member's samples as they are after each sensor's response time.

        Args:
            samples: The flow's values at the sensors during one step.
            earlier: The lagged samples of the step before, from whose end the sensors go on. With None, they
                start at the flow's first values.
        """
        if not self._response_times:
            return samples
        times, values = samples

        first_values = values[0]
        if earlier is not None:
            earlier_times, earlier_values = earlier
            first_values = earlier_values[-1]
            if earlier_times[-1] < times[0]:
                # Across the gap between the steps, the flow is taken to have its first values.
                times = np.concatenate([earlier_times[-1:], times])
                values = np.concatenate([values[:1], values])

        lagged = np.array(values, float)
        for sensor, response_time in self._response_times.items():
            trace = lagged[:, sensor].copy()  # always contiguous, so that the kernel is compiled only once
            lagged[:, sensor] = _lag(times, trace, response_time, float(first_values[sensor]))
        return times, lagged

    def shown(
        self, values: np.ndarray, members: Sequence[Mapping[str, float]], counts: Sequence[int]
    ) -> np.ndarray:
        """Return what the sensors show (sample, sensor), after their gains, zeros and saturation.

        Args:
            values: The lagged values (sample, sensor) in the table's units, member after member.
            members: Each member's parameters. A zero or a gain that is not among them is ideal.
            counts: How many of the samples each member has.
        """
        if not self.are_calibrated.all():
            gains = [[member.get(name, IDEAL_GAIN) for name in self._gain_names] for member in members]
            zeros = [[member.get(name, IDEAL_ZERO) for name in self._zero_names] for member in members]
            values = np.repeat(gains, counts, axis=0) * values + np.repeat(zeros, counts, axis=0)
        return values.clip(self.low, self.high)


def _with_standard_headings(sensors: Table) -> Table:
    """Return the list of sensors with a heading such as "zero std" spelled as zero_std."""
    keys = {heading: key for key, heading in instrument_columns(sensors).items()}
    return replace(sensors, cells=sensors.cells.rename(columns=keys))


def _instrument_numbers(sensors: Table) -> dict[str, np.ndarray]:
    """Return the numbers (sensor,) of each instrument column, with NaN for an empty cell or column."""
    columns = {}
    for key in INSTRUMENT_COLUMNS:
        if sensors.has(key):
            columns[key] = sensors.numbers(key)
        else:
            columns[key] = np.full(len(sensors.cells), np.nan)
    for key in ("zero_std", "gain_std", "response_time"):
        is_wrong = (columns[key] < 0) | np.isinf(columns[key])
        sensors.refuse(is_wrong, key, "must be 0 or more, or empty")
    return columns


def _parameter_names(kind: str, sensor_names: Sequence[str]) -> list[str]:
    """Return the name of each sensor's parameter of this kind. The sensor "p 1" has gain_p_1."""
    labels = [re.sub(r"\W", "_", name) for name in sensor_names]
    return [f"{kind}_{label}" for label in labels]


def owners_of(parameters: Sequence[str], sensor_names: Sequence[str]) -> list[int]:
    """Return the sensor that each of the sensors' parameters belongs to, or -1 for one such as the clock."""
    owners: dict[str, int] = {}
    for kind in {name.partition("_")[0] for name in parameters}:
        owners |= {name: sensor for sensor, name in enumerate(_parameter_names(kind, sensor_names))}
    return [owners.get(name, -1) for name in parameters]


def _priors(
    sensors: Table, kind: str, parameter_names: list[str], mean: float, stds: np.ndarray
) -> dict[str, tuple[float, float]]:
    """Return the mean and the standard deviation of each uncertain parameter of one kind, by its name."""
    uses_of_name = Counter(parameter_names)
    priors = {}
    for sensor in np.flatnonzero(stds > 0).tolist():
        name = parameter_names[sensor]
        if uses_of_name[name] > 1:
            raise InputError(f"{sensors.place(sensor)}: needs a name of its own, for its {kind}")
        priors[name] = (mean, float(stds[sensor]))
    return priors
