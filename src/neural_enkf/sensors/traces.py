"""The readings between two analyses, averaged to what the model resolves, and a model's traces at them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from neural_enkf.sensors.correlation import redundancy
from neural_enkf.sensors.snapshots import Snapshots


class Traces(NamedTuple):
    """Readings, sensor after sensor, and each sensor's in the order of time."""

    values: np.ndarray
    sigma: np.ndarray
    sensors: np.ndarray

    def where(self, keep: np.ndarray) -> "Traces":
        return Traces(*(part[keep] for part in self))


@dataclass(frozen=True)
class Window:
    """Its arrays are (sensor, time), with NaN in the gaps. An entry is the mean of `counts` readings."""

    times: np.ndarray
    values: np.ndarray
    sigma: np.ndarray  # of the mean, if the errors are independent
    counts: np.ndarray
    begins: np.ndarray  # of the time that an entry stands for
    ends: np.ndarray
    shared: np.ndarray  # a factor on sigma, for the errors that neighbouring sensors share

    @classmethod
    def of(cls, rows: pd.DataFrame, sensors: int, edges: np.ndarray | None) -> "Window":
        """From rows of time, sensor, value and sigma. They are averaged between the `edges`, if any."""
        slots = rows.time.to_numpy() if edges is None else np.searchsorted(edges[1:-1], rows.time)
        rows = rows.assign(slot=np.unique(slots, return_inverse=True)[1], variance=rows.sigma**2)
        entries = rows.groupby(["sensor", "slot"]).agg(
            values=("value", "mean"),
            variance=("variance", "mean"),
            counts=("time", "size"),
            first=("time", "min"),
            last=("time", "max"),
        )
        times = rows.groupby("slot").time.mean().to_numpy() if edges is not None else np.unique(slots)
        table = np.full((entries.shape[1], sensors, times.size), np.nan)
        table[:, *(entries.index.get_level_values(level).to_numpy(int) for level in (0, 1))] = (
            entries.to_numpy(float).T
        )
        values, variance, counts, first, last = table
        first, last = (np.where(np.isnan(ends), times, ends) for ends in (first, last))
        margin = np.nan_to_num((last - first) / np.maximum(counts - 1, 1) / 2)
        return cls(
            times,
            values,
            np.sqrt(variance / counts),
            counts,
            first - margin,
            last + margin,
            np.ones_like(values),
        )

    @classmethod
    def joined(cls, windows: list["Window"]) -> "Window":
        return cls(
            *(
                np.concatenate(parts, axis=-1)
                for parts in zip(*(vars(w).values() for w in windows), strict=True)
            )
        )

    def in_fields_units(
        self, snapshots: Snapshots, correlation_length: float | None, slack: np.ndarray | float = 0
    ) -> "Window":
        """And without the readings that no flow like these could give, even with a `slack` in their zeros."""
        values, sigma = snapshots.in_fields_units(self.values.T, self.sigma.T)
        wrong = snapshots.impossible(values, sigma * (np.sqrt(self.counts.T) + slack / self.sigma.T))
        window = replace(self, values=np.where(wrong, np.nan, values).T, sigma=sigma.T)
        if not correlation_length:
            return window
        factors = redundancy(
            snapshots.sensors.observations, snapshots.problem.state.geometry, correlation_length
        )
        return replace(window, shared=window.shared * factors[:, None])

    def at(self, slots: np.ndarray | slice) -> "Window":
        return Window(*(part[..., slots] for part in vars(self).values()))

    def without(self, wrong: np.ndarray) -> "Window":
        return replace(self, values=np.where(wrong, np.nan, self.values))

    def read(self, times: np.ndarray, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the sensors read of a model's samples (time, sensor), and the error of interpolating."""
        predicted, blur, steps = np.empty_like(self.values), np.zeros_like(self.values), np.diff(times)
        for index, (trace, begins, ends) in enumerate(zip(samples.T, self.begins, self.ends, strict=True)):
            begins, ends = begins.clip(times[0], times[-1]), ends.clip(times[0], times[-1])
            middles, widths = (begins + ends) / 2, ends - begins
            predicted[index] = np.interp(middles, times, trace)
            if (wide := widths > 0).any():
                gained = _integral(ends[wide], times, trace) - _integral(begins[wide], times, trace)
                predicted[index, wide] = trace[0] + gained / widths[wide]
            if times.size > 2:
                place = np.interp(middles, times, np.arange(times.size))
                spacing = steps[np.minimum(place.astype(int), steps.size - 1)]
                share = np.where(
                    wide, spacing / np.maximum(widths, spacing), 2 * np.abs(place - place.round())
                )
                blur[index] = share * np.interp(middles, times[1:-1], np.abs(np.diff(trace, 2)) / 3)
        return predicted, blur

    def read_all(self, members: Sequence[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
        """Each member's traces (member, sensor, time), and the typical error of reading them."""
        predicted, blurs = zip(*(self.read(*samples) for samples in members), strict=True)
        return np.array(predicted), np.sqrt(np.mean(np.square(blurs), axis=0))

    def traces(self, blur: np.ndarray) -> Traces:
        """Its entries with a value, in the order of `present`."""
        sensors, _ = np.nonzero(present := ~np.isnan(self.values))
        return Traces(
            self.values[present],
            np.hypot(self.sigma * self.shared, blur)[present],
            sensors,
        )


def _integral(limits: np.ndarray, times: np.ndarray, trace: np.ndarray) -> np.ndarray:
    """Of the trace less its first value, which is linear between its samples."""
    trace, below = trace - trace[0], np.searchsorted(times, limits, "right") - 1
    whole = np.append(0, np.cumsum(np.diff(times) * (trace[1:] + trace[:-1]) / 2))
    return whole[below] + (limits - times[below]) * (trace[below] + np.interp(limits, times, trace)) / 2
