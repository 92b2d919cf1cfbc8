"""Find when something happens at a sensor, and compare its peak and its front's arrival with the members'."""

from typing import NamedTuple

import numpy as np

from neural_enkf.reports.checks.evidence import Evidence
from neural_enkf.reports.wording import estimate, quantity

CLEAR = 5  # sigmas, by which a reading must leave its first level to be more than noise
EVENTFUL_SHARE = 0.2  # of the largest departure from the first level; beyond it, something happens
FRONT_SHARE = 0.05  # of the readings: the span in which a front is taken to reach its height
FEWEST_READINGS = 8  # in which to look for a peak or a front
PEAK_NOISE = 2  # sigmas, by which noise may lift the highest of many readings
MISSED = 4  # an event is missed if its error is so many times what the spread and the noise allow for,
MISSED_SHARE = 0.25  # and this share of the peak's height or of the time until the arrival


class Event(NamedTuple):
    """A peak or an arrival at one sensor.

    Attributes:
        sentence: What was measured and what the members give.
        normalised_error: The difference, over what the spread and the noise allow for.
        relative_error: The difference, over the peak's height or the time until the arrival.
    """

    sentence: str
    normalised_error: float
    relative_error: float

    @property
    def is_missed(self) -> bool:
        """Whether the members are both clearly and substantially wrong."""
        return self.normalised_error > MISSED and self.relative_error > MISSED_SHARE


def eventful_readings(evidence: Evidence) -> np.ndarray:
    """Mark the readings (sensor, time) at which the sensor or the members are far from their first level."""
    sensors = np.arange(len(evidence.names))
    first = evidence.present.argmax(axis=1)
    departures = np.zeros(evidence.readings.shape)
    for values in (evidence.readings, evidence.mean):
        departures = np.fmax(departures, np.abs(values - values[sensors, first, None]))
    departures[~evidence.present] = 0
    largest = departures.max(axis=1, keepdims=True)
    return (departures > EVENTFUL_SHARE * largest) & (departures > CLEAR * evidence.sigma)


def events_at(evidence: Evidence, sensor: int, chosen: np.ndarray, time_unit: str) -> list[Event]:
    """Return the peak and the first arrival among one sensor's `chosen` readings, as far as it has them."""
    readings = evidence.readings[sensor, chosen]
    members = evidence.members[:, sensor, chosen]
    members = members[np.isfinite(members).all(axis=1)]
    if readings.size < FEWEST_READINGS or len(members) < 2:
        return []
    noise = float(np.median(evidence.sigma[sensor, chosen]) * max(1, evidence.noise_ratios[sensor]))

    # A sensor whose signal goes down is turned over, so that its trough is a peak.
    record = evidence.readings[sensor, evidence.present[sensor]]
    direction = 1 if record.max() - record[0] >= record[0] - record.min() else -1
    level = float(np.median(readings[:3]))
    rises = direction * (readings - level)
    members_rises = direction * (members - level)
    if rises.max() < CLEAR * noise:
        return []

    unit = evidence.units[sensor]
    peaks = members_rises.max(axis=1)
    spread = peaks.std(ddof=1)
    error = peaks.mean() - rises.max()
    measured = quantity(level + direction * rises.max(), unit, ".4g")
    sentence = (
        f"{'peak' if direction > 0 else 'trough'} is {measured}, "
        f"and the members' {estimate(level + direction * peaks.mean(), spread, unit)}: "
        f"an error of {error / rises.max():+.1%} of its height."
    )
    peak = Event(sentence, abs(error) / np.hypot(spread, PEAK_NOISE * noise), abs(error) / rises.max())
    return [
        peak,
        *_arrival(evidence.times[chosen], rises, members_rises, noise, evidence.times[0], time_unit),
    ]


def _arrival(
    times: np.ndarray, rises: np.ndarray, members: np.ndarray, noise: float, start_time: float, unit: str
) -> list[Event]:
    """Compare the times at which the readings and the members pass half of the first front's height."""
    start = int(np.argmax(rises >= max(CLEAR * noise, EVENTFUL_SHARE * rises.max())))
    front = rises[start : start + 2 + int(FRONT_SHARE * rises.size)]
    threshold = max(front.max() / 2, (CLEAR - 1) * noise)
    measured = _crossing_time(times, rises, threshold)
    if np.isnan(measured):
        return []
    arrivals = np.array([_crossing_time(times, member, threshold) for member in members])
    arrivals = arrivals[~np.isnan(arrivals)]
    if arrivals.size < max(2, len(members) / 2):
        # The peak tells whether that matters, so this counts as no miss of its own.
        return [
            Event(
                f"front arrives at {quantity(measured, unit, '.4g')}, and in most members not at all.", 0, 0
            )
        ]

    spread = arrivals.std(ddof=1)
    error = arrivals.mean() - measured
    step = np.median(np.diff(times))
    rise_time = step * (1 + front.argmax())
    uncertainty = np.hypot(step / 2, rise_time * noise / threshold)
    sentence = (
        f"front arrives at {quantity(measured, unit, '.5g')}, and the members' at "
        f"{estimate(arrivals.mean(), spread, unit)}: an error of {quantity(error, unit, '+.2g')}."
    )
    waited = max(measured - start_time, FRONT_SHARE * np.ptp(times))
    return [Event(sentence, abs(error) / np.hypot(spread, uncertainty), abs(error) / waited)]


def _crossing_time(times: np.ndarray, values: np.ndarray, threshold: float) -> float:
    """Return when the values first rise through the threshold, or NaN if they never do."""
    crosses = (values[:-1] < threshold) & (values[1:] >= threshold)
    if not crosses.any():
        return np.nan
    around = slice(crosses.argmax(), crosses.argmax() + 2)
    return float(np.interp(threshold, values[around], times[around]))
