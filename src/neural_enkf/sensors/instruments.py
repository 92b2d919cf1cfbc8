"""Sensors as they are: an uncertain zero, gain and clock, a response time, and saturation."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from neural_enkf.errors import InputError
from neural_enkf.sensors.placement import INSTRUMENT_COLUMNS, instrument_columns
from neural_enkf.sensors.settings import Clock
from neural_enkf.sensors.tables.probe_files import Samples
from neural_enkf.sensors.tables.table import Table
from neural_enkf.support.compiling import kernels

CLOCK = "clock"


@kernels()
def _lag(times: np.ndarray, values: np.ndarray, response: float, first: float) -> np.ndarray:
    """A first-order response, which is exact for values that are linear between their times."""
    lagged = np.full(times.size, first)
    for i in range(1, times.size):
        ratio = max((times[i] - times[i - 1]) / response, 1e-12)
        caught_up = -math.expm1(-ratio)
        slope_lag = (values[i] - values[i - 1]) * caught_up / ratio
        lagged[i] = values[i] - slope_lag + (1 - caught_up) * (lagged[i - 1] - values[i - 1])
    return lagged


class Instruments:
    """A sensor reads gain x its lagged value + zero, within its limits, and all in the table's units."""

    def __init__(self, sensors: Table, names: Sequence[str], clock: Clock | None) -> None:
        sensors = replace(
            sensors,
            cells=sensors.cells.rename(columns={v: k for k, v in instrument_columns(sensors).items()}),
        )
        given = dict.fromkeys(INSTRUMENT_COLUMNS, np.full(len(names), np.nan))
        given |= {key: sensors.numbers(key) for key in instrument_columns(sensors)}
        for key in ("zero_std", "gain_std", "response_time"):
            sensors.refuse((given[key] < 0) | np.isinf(given[key]), key, "must be 0 or more, or empty")
        self.slack = np.nan_to_num(given["zero_std"])
        self.response = np.nan_to_num(given["response_time"])
        self.low = np.where(np.isnan(given["saturation_low"]), -np.inf, given["saturation_low"])
        self.high = np.where(np.isnan(given["saturation_high"]), np.inf, given["saturation_high"])
        sensors.refuse(self.low >= self.high, "saturation_high", "must be above saturation_low")
        self.clock, self.labels = clock, [re.sub(r"\W", "_", name) for name in names]
        self.priors = {CLOCK: (clock.mean, clock.std)} if clock and clock.std else {}  # means and spreads
        for kind, mean in (("zero", 0.0), ("gain", 1.0)):
            for index in np.flatnonzero(given[f"{kind}_std"] > 0):
                if self.labels.count(self.labels[index]) > 1:
                    raise InputError(f"{sensors.place(int(index))}: needs a name of its own, for its {kind}")
                self.priors[f"{kind}_{self.labels[index]}"] = (mean, float(given[f"{kind}_std"][index]))
        self.are_ideal = not (
            clock or self.priors or self.response.any() or np.isfinite([self.low, self.high]).any()
        )

    def offset(self, parameters: Mapping[str, float]) -> float:
        """The model's time when the record's clock shows 0."""
        return parameters.get(CLOCK, self.clock.mean if self.clock else 0.0)

    def lagged(self, samples: Samples, earlier: Samples | None) -> Samples:
        """`earlier` are the lagged samples of the step before."""
        if not self.response.any():
            return samples
        times, values = samples
        if earlier and earlier[0][-1] < times[0]:
            times, values = np.append(earlier[0][-1], times), np.vstack([values[0], values])
        lagged, firsts = np.array(values, float), (earlier[1][-1] if earlier else values[0])
        for index in np.flatnonzero(self.response):
            lagged[:, index] = _lag(
                times, lagged[:, index].copy(), self.response[index], float(firsts[index])
            )
        return times, lagged

    def shown(self, values: np.ndarray, parameters: Mapping[str, float]) -> np.ndarray:
        """Of values (time, sensor)."""
        gains = np.array([parameters.get(f"gain_{label}", 1.0) for label in self.labels])
        zeros = np.array([parameters.get(f"zero_{label}", 0.0) for label in self.labels])
        return np.clip(gains * values + zeros, self.low, self.high)
