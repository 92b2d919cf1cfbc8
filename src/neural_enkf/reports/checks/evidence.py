"""What the checks judge a run by: its readings, and what its members read.

A sigma is the declared standard deviation of a reading's noise, and a spread is that of the members.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from neural_enkf.runs.results import Result
from neural_enkf.sensors.schedule import just_after

FEWEST_FOR_NOISE = 20  # readings, from which a sensor's noise can be measured
OUTLIER = 4.5  # times the median size of Gaussian numbers, which is three of their standard deviations
BLOWN_UP = 10  # a member has blown up if it strays so many times as far as the readings and most members go


@dataclass(frozen=True)
class Evidence:
    """A run's readings, with its members' values of them. A member that was lost is NaN.

    Attributes:
        names: The sensors' names.
        variables: What each of them reads.
        units: The unit of that, or "".
        times: The times of the readings.
        readings: Their values (sensor, time), with NaN in the gaps.
        sigma: Their sigmas (sensor, time).
        members: The best prediction of them (member, sensor, time).
        plain: The same from the fitted model alone, which has not been made to follow the readings.
        unassimilated: The same without assimilation, or None if there was no such run.
        is_withheld: Marks the sensors that were never used.
        is_later: Marks the times after the last analysis.
        is_forecast: Marks the earlier times at which a filter's members had not yet seen the readings.
    """

    names: np.ndarray
    variables: np.ndarray
    units: list[str]
    times: np.ndarray
    readings: np.ndarray
    sigma: np.ndarray
    members: np.ndarray
    plain: np.ndarray
    unassimilated: np.ndarray | None
    is_withheld: np.ndarray
    is_later: np.ndarray
    is_forecast: np.ndarray

    @cached_property
    def present(self) -> np.ndarray:
        """Marks the readings (sensor, time) that there is something to compare with."""
        return np.isfinite(self.readings) & np.isfinite(self.mean)

    @cached_property
    def used(self) -> np.ndarray:
        """Marks the readings (sensor, time) that the method was given."""
        return self.present & ~self.is_withheld[:, None] & ~self.is_later

    @cached_property
    def mean(self) -> np.ndarray:
        """The mean (sensor, time) of the best prediction."""
        return mean_of(self.members)

    @cached_property
    def plain_mean(self) -> np.ndarray:
        """The mean (sensor, time) of the fitted model alone."""
        return mean_of(self.plain)

    @cached_property
    def spread(self) -> np.ndarray:
        """The spread (sensor, time) of the best prediction."""
        return spread_of(self.members)

    @cached_property
    def unassimilated_mean(self) -> np.ndarray:
        """The mean (sensor, time) without assimilation, of the members that did not blow up."""
        if self.unassimilated is None:
            return np.full(self.readings.shape, np.nan)
        return mean_of(self.unassimilated[~self.blown_up(self.unassimilated)])

    @cached_property
    def noise_ratios(self) -> np.ndarray:
        """Each sensor's noise over its sigma, or 1 where it has too few readings to tell.

        Second differences remove what is smooth, and the few large ones at fronts are left out. The flow
        can only add to them, so the lesser value counts: that of the readings, or of their errors.
        """
        ratios = np.ones(len(self.names))
        for sensor in np.flatnonzero(self.present.sum(axis=1) >= FEWEST_FOR_NOISE):
            present = self.present[sensor]
            readings = self.readings[sensor, present]
            errors = readings - self.plain_mean[sensor, present]
            sigma = self.sigma[sensor, present]
            of_differences = np.sqrt(sigma[:-2] ** 2 + 4 * sigma[1:-1] ** 2 + sigma[2:] ** 2)
            sizes = np.abs(np.diff([readings, errors], 2)) / of_differences
            least = sizes[np.median(sizes, axis=1).argmin()]
            ratios[sensor] = rms(least[least <= OUTLIER * np.median(least)])
        return ratios

    @cached_property
    def normalised_errors(self) -> np.ndarray:
        """The size (sensor, time) of each error, over what the spread and the sigma together allow for."""
        return np.abs(self.readings - self.mean) / np.hypot(self.sigma, self.spread)

    def blown_up(self, members: np.ndarray) -> np.ndarray:
        """Mark those of the `members` (member, sensor, time) whose values are like no other's."""
        is_blown_up = np.zeros(len(members), bool)
        for variable in dict.fromkeys(self.variables):
            chosen = self.present & (self.variables == variable)[:, None]
            if chosen.any():
                readings = self.readings[chosen]
                reaches = np.nan_to_num(np.abs(members[:, chosen] - np.median(readings))).max(axis=1)
                usual = max(np.ptp(readings), np.quantile(reaches, 0.6), self.sigma[chosen].max())
                is_blown_up |= reaches > BLOWN_UP * usual
        return is_blown_up


def evidence_of(result: Result) -> Evidence | None:
    """Gather a run's readings and its members' values, or return None if it did not store those.

    A smoother has seen all used readings at once, so it has made no forecast of any of them. A filter is
    judged by its forecasts. But its first forecast is the prior's, and so the first analysis takes its place.
    """
    states = result.states
    if "predicted" not in states:  # a run of an early release
        return None
    later_cycles = result.metrics.cycle[result.metrics.variable.str.contains(" later ")]
    used_ends = states.time.values[~np.isin(states.cycle.values, later_cycles)]

    if result.experiment.method.reruns:
        times = states.trace_time.values
        readings = states.trace_observation.values
        sigma = states.trace_observation_sigma.values
        members = states.trace.isel(stage=1).values
        plain = states.trace_model.values if "trace_model" in states else members
        is_forecast = np.zeros(times.size, bool)
    else:
        times = states.time.values
        readings = states.observation.values.T
        sigma = states.observation_sigma.values.T
        is_forecast = states.cycle.values > 1
        forecast, analysis = _at_cycles(states.predicted).values
        members = np.where(is_forecast, forecast, analysis)
        plain = members

    is_later = times > just_after(used_ends[-1])
    variables = states.sensor_variable.values
    return Evidence(
        names=states.sensor_name.values,
        variables=variables,
        units=[result.units.get(variable, "") for variable in variables],
        times=times,
        readings=readings.astype(float),
        sigma=sigma.astype(float),
        members=members.astype(float),
        plain=plain.astype(float),
        unassimilated=_unassimilated(result),
        is_withheld=states.sensor_withheld.values > 0,
        is_later=is_later,
        is_forecast=is_forecast & ~is_later,
    )


def has_plain_runs(result: Result) -> bool:
    """Return whether the run has kept what its fitted members read when their parameters alone drive them."""
    return result.experiment.method.reruns and (
        "trace_model" in result.states or "model_error" not in result.states
    )


def _at_cycles(predicted: xr.DataArray) -> xr.DataArray:
    return predicted.transpose("stage", "member", "sensor", "cycle")


def _unassimilated(result: Result) -> np.ndarray | None:
    """Return what the baseline's members read (member, sensor, time), with NaN where it has stopped."""
    states = result.states
    baseline = result.baseline()
    if baseline is None:
        return None
    if result.experiment.method.reruns:
        traces = baseline.states.trace.isel(stage=0).reindex(trace_time=states.trace_time)
        return traces.values.astype(float)
    if "predicted" not in baseline.states:
        return None
    return _at_cycles(baseline.states.predicted.reindex(cycle=states.cycle)).values[0].astype(float)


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


def mean_of(members: np.ndarray) -> np.ndarray:
    """Return the mean along the first axis of the values that are not NaN. With none, it is NaN."""
    with np.errstate(invalid="ignore"):
        return np.nansum(members, axis=0) / np.count_nonzero(~np.isnan(members), axis=0)


def spread_of(members: np.ndarray) -> np.ndarray:
    """Return their standard deviation in the same way."""
    counts = np.count_nonzero(~np.isnan(members), axis=0)
    return np.sqrt(mean_of((members - mean_of(members)) ** 2) * counts / np.maximum(counts - 1, 1))


def rms(values: np.ndarray) -> float:
    """Return the root mean square of the values that are not NaN."""
    return float(np.sqrt(mean_of(values.ravel() ** 2)))
