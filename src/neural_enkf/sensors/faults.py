"""Readings along a trace that say nothing of the flow: lone spikes, and a sensor that is dead."""

from collections.abc import Callable, Sequence

import numpy as np

from neural_enkf.sensors.traces import Window

FAR, NEAR = 8.0, 3.0  # sigmas
FEWEST_DEAD = 10  # readings


def faulty(
    window: Window, predicted: np.ndarray, names: Sequence[str], warn: Callable[[str], None]
) -> np.ndarray:
    """(sensor, time), by the prior's traces (member, sensor, time)."""
    wrong, deaths = np.zeros(window.values.shape, bool), {}
    for sensor, name in enumerate(names):
        own = np.flatnonzero(~np.isnan(window.values[sensor]))
        values, sigma, members = (
            window.values[sensor, own],
            window.sigma[sensor, own],
            predicted[:, sensor, own],
        )
        scatter = sigma * np.sqrt(window.counts[sensor, own])
        if (start := _death(values, scatter, members)) is not None:
            deaths[sensor] = own[start]
        beyond = np.maximum(members.min(axis=0) - values, values - members.max(axis=0)) / scatter
        reach = (
            np.abs(values - np.clip(values, members.min(initial=np.inf), members.max(initial=-np.inf)))
            / scatter
        )
        if (spikes := own[1:-1][(reach[1:-1] > FAR) & (np.maximum(beyond[2:], beyond[:-2]) < NEAR)]).size:
            wrong[sensor, spikes] = True
            warn(
                f"the sensor {name} has {spikes.size} lone spikes, "
                f"the first at {window.times[spikes[0]]:.4g}; they are left out"
            )
    # If none of them moves, it is the flow that stands still.
    for sensor, slot in deaths.items() if len(deaths) < (~np.isnan(window.values)).any(axis=1).sum() else ():
        wrong[sensor, slot:] = True
        warn(
            f"the sensor {names[sensor]} seems dead from {window.times[slot]:.4g} on, "
            "where it does not move as every member does; it is left out there"
        )
    return wrong


def _death(values: np.ndarray, sigma: np.ndarray, members: np.ndarray) -> int | None:
    """Where a trace begins to repeat one value, or 0 if it never shows more than noise."""
    if values.size < FEWEST_DEAD:
        return None
    changes = np.flatnonzero(np.diff(values))
    start = 0 if values.std() < 1.3 * sigma.mean() or not changes.size else int(changes[-1]) + 1
    if values.size - start < FEWEST_DEAD:
        return None
    departures = np.abs(members[:, start:] - values[start:].mean()).max(axis=1)
    return start if departures.min() > FAR * sigma[start:].mean() else None
