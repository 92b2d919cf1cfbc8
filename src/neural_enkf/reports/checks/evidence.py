"""What the checks judge a run by: how far its members are from the readings, and from any truth.

A sigma is the standard deviation of a reading's noise, and a spread is that of the members.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from neural_enkf.runs.results import Result
from neural_enkf.sensors.schedule import just_after


class Evidence(NamedTuple):
    """The members, compared with every reading. All arrays are (sensor, time).

    Attributes:
        errors: The reading less the members' mean, in sigmas. It is NaN where there is nothing to judge.
        spreads: The members' spread, in sigmas.
        unseen: Whether the members had not used the reading, so that it is an independent test.
    """

    errors: np.ndarray
    spreads: np.ndarray
    unseen: np.ndarray

    @property
    def normalised_errors(self) -> np.ndarray:
        """The size of each error, over what the spread and the noise together allow for."""
        return np.abs(self.errors) / np.hypot(1, self.spreads)

    def of_sensors(self, chosen: np.ndarray) -> "Evidence":
        """Return the rows of the sensors that the mask `chosen` marks."""
        return Evidence(self.errors[chosen], self.spreads[chosen], self.unseen[chosen])

    def ignoring(self, sensors: list[int]) -> "Evidence":
        """Return evidence of the same shape, with nothing to judge at the sensors of these indices."""
        is_kept = np.ones((len(self.errors), 1), bool)
        is_kept[sensors] = False
        return Evidence(np.where(is_kept, self.errors, np.nan), self.spreads, self.unseen & is_kept)


def evidence_of(result: Result) -> Evidence | None:
    """Compare a run's members with its readings, or return None if it did not store what they read."""
    if "predicted" not in result.states:  # a run of an early release
        return None
    if result.experiment.method.reruns:
        return _evidence_along_traces(result)
    return _evidence_at_cycles(result.states)


def _evidence_at_cycles(states: xr.Dataset) -> Evidence:
    """Judge a filter by its forecasts, but the first cycle by its analysis.

    The first forecast is the prior's, and says nothing of the filter.
    """
    is_withheld = states.sensor_withheld.values[:, None] > 0
    is_forecast = states.cycle.values > 1
    forecast, analysis = states.predicted.transpose("stage", "member", "sensor", "cycle").values
    return _compare(
        predicted=np.where(is_forecast, forecast, analysis),
        readings=states.observation.values.T,
        sigma=states.observation_sigma.values.T,
        unseen=is_withheld | is_forecast,
    )


def _evidence_along_traces(result: Result) -> Evidence:
    """Judge a smoother by its forecasts where it made true ones, and elsewhere by its analyses."""
    states = result.states
    is_withheld = states.sensor_withheld.values[:, None] > 0

    window_ends = just_after(states.time.values)
    window_of_reading = np.searchsorted(window_ends, states.trace_time.values)
    window_of_reading = window_of_reading.clip(max=window_ends.size - 1)
    is_forecast = _has_true_forecast(result)[window_of_reading]

    forecast, analysis = states.trace.values
    return _compare(
        predicted=np.where(is_forecast & ~is_withheld, forecast, analysis),
        readings=states.trace_observation.values,
        sigma=states.trace_observation_sigma.values,
        unseen=is_withheld | is_forecast,
    )


def _has_true_forecast(result: Result) -> np.ndarray:
    """Return, for each of a smoother's cycles, whether it was forecast and not only fitted.

    That holds beyond the last analysis, and in the cycles that were followed with model error.
    """
    states = result.states
    metrics = result.metrics
    later_cycles = metrics.cycle[metrics.variable.str.contains(" later ")]
    is_forecast = states.cycle.isin(later_cycles).values
    if "model_error" in states:
        return is_forecast | np.isfinite(states.model_error.values)
    return is_forecast


def _compare(predicted: np.ndarray, readings: np.ndarray, sigma: np.ndarray, unseen: np.ndarray) -> Evidence:
    """Return the evidence for `predicted`, which is (member, sensor, time). The rest are (sensor, time)."""
    predicted = np.where(np.isnan(readings), 0, predicted)  # an arrival's trace is empty but for one entry
    errors = (readings - np.nanmean(predicted, axis=0)) / sigma
    spreads = np.nanstd(predicted, axis=0, ddof=1) / sigma
    return Evidence(errors, spreads, unseen & ~np.isnan(errors))


def field_with_truth(result: Result) -> str | None:
    """Return the first observed variable that the run has scored against a truth, or None."""
    observed = []
    if "sensor_variable" in result.states:
        observed.extend(result.states.sensor_variable.values)
    observed.append(result.case.observations.variable)
    for name in observed:
        if name in result.variables:
            return str(name)
    return None


def rms(values: np.ndarray) -> float:
    """Return the root mean square of the values that are not NaN."""
    return float(np.sqrt(np.nanmean(values**2)))
