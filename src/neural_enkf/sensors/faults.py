"""Find readings along a trace that say nothing of the flow: lone spikes, and a sensor that is dead."""

from collections.abc import Sequence

import numpy as np

from neural_enkf.errors import Warn
from neural_enkf.sensors.traces import TraceReadings

# Distances from the members, in sigmas of a single reading.
FAR = 8.0
NEAR = 3.0
FEWEST_DEAD = 10  # readings that must stand still
ONLY_NOISE = 1.3  # sigmas: a trace with a smaller standard deviation shows nothing else


def faulty_readings(
    readings: TraceReadings, predicted: np.ndarray, names: Sequence[str], warn: Warn
) -> np.ndarray:
    """Mark the spikes and the readings of dead sensors, with the shape (sensor, time).

    Args:
        readings: What the sensors read.
        predicted: What the prior's members read, with the shape (member, sensor, time).
        names: The sensors' names.
        warn: Is told of each sensor that has such readings.
    """
    present = readings.present
    faulty = np.zeros(present.shape, bool)
    deaths = {}
    for sensor, name in enumerate(names):
        entries = np.flatnonzero(present[sensor])
        values = readings.values[sensor, entries]
        members = predicted[:, sensor, entries]
        sigma = readings.sigma[sensor, entries] * np.sqrt(readings.counts[sensor, entries])
        death = _start_of_death(values, sigma, members)
        if death is not None:
            deaths[sensor] = entries[death]
        spikes = entries[_lone_spikes(values, sigma, members)]
        if spikes.size:
            faulty[sensor, spikes] = True
            warn(
                f"the sensor {name} has {spikes.size} lone spikes, "
                f"the first at {readings.times[spikes[0]]:.4g}; they are left out"
            )
    if len(deaths) == present.any(axis=1).sum():
        return faulty  # if no sensor moves, it is the flow that stands still
    for sensor, entry in deaths.items():
        faulty[sensor, entry:] = True
        warn(
            f"the sensor {names[sensor]} seems dead from {readings.times[entry]:.4g} on, "
            "where it does not move as every member does; it is left out there"
        )
    return faulty


def _lone_spikes(values: np.ndarray, sigma: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Return the indices of values that no member ever comes near, between two that the members enclose."""
    ever_reached = np.clip(values, members.min(initial=np.inf), members.max(initial=-np.inf))
    is_far = np.abs(values - ever_reached) / sigma > FAR
    beyond_members = np.maximum(members.min(axis=0) - values, values - members.max(axis=0))
    is_near = beyond_members / sigma < NEAR
    return 1 + np.flatnonzero(is_far[1:-1] & is_near[:-2] & is_near[2:])


def _start_of_death(values: np.ndarray, sigma: np.ndarray, members: np.ndarray) -> int | None:
    """Return the index from which a trace stands still while every member moves, if there is one.

    A trace stands still if it repeats one value, or if it never shows more than noise.
    """
    if values.size < FEWEST_DEAD:
        return None
    changes = np.flatnonzero(np.diff(values))
    start = 0
    if changes.size and values.std() >= ONLY_NOISE * sigma.mean():
        start = int(changes[-1]) + 1
    if values.size - start < FEWEST_DEAD:
        return None
    departures = np.abs(members[:, start:] - values[start:].mean()).max(axis=1)
    return start if departures.min() > FAR * sigma[start:].mean() else None
