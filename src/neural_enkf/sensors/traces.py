"""Readings along the sensors' traces, averaged to what a model resolves, and a model's values at them."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from neural_enkf.sensors.tables.probe_files import Samples
from neural_enkf.sensors.trace_kernels import average_rows, read_samples


class Rows(NamedTuple):
    """Single readings in the order of time. Each array has one entry for each reading."""

    time: np.ndarray
    sensor: np.ndarray
    value: np.ndarray
    sigma: np.ndarray

    @classmethod
    def of(cls, table: pd.DataFrame) -> "Rows":
        """Take the columns of the same names from a table."""
        return cls(
            table.time.to_numpy(float),
            table.sensor.to_numpy(int),
            table.value.to_numpy(float),
            table.sigma.to_numpy(float),
        )

    def at(self, which: slice) -> "Rows":
        return Rows(*(column[which] for column in self))


class JoinedSamples(NamedTuple):
    """What the sensors read of several members, each at times of its own, member after member.

    Attributes:
        counts: How many samples each member has.
        times: The samples' times.
        values: Their values, with the shape (sample, sensor).
    """

    counts: list[int]
    times: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, members: Sequence[Samples]) -> "JoinedSamples":
        """Join each member's times, and its values (time, sensor)."""
        times, values = zip(*members, strict=True)
        return cls(
            list(map(len, times)), np.concatenate(times, dtype=float), np.concatenate(values, dtype=float)
        )


class FlatReadings(NamedTuple):
    """Readings without gaps: sensor after sensor, and each sensor's in the order of time."""

    values: np.ndarray
    sigma: np.ndarray
    sensors: np.ndarray


@dataclass(frozen=True)
class TraceReadings:
    """What the sensors read over a span of time. An entry is one reading, or the mean of several.

    Attributes:
        times: The entries' times. The other arrays have the shape (sensor, time).
        values: The entries, with NaN in the gaps.
        sigma: The standard deviation of an entry, if the errors of its readings are independent.
        counts: How many readings an entry is the mean of.
        begins: The start of the time that an entry stands for.
        ends: The end of that time.
        sigma_factor: A factor on sigma, for errors that are not independent.
    """

    times: np.ndarray
    values: np.ndarray
    sigma: np.ndarray
    counts: np.ndarray
    begins: np.ndarray
    ends: np.ndarray
    sigma_factor: np.ndarray

    @classmethod
    def of(cls, rows: Rows, sensors: int, edges: np.ndarray | None = None) -> "TraceReadings":
        """Gather single readings into entries.

        Args:
            rows: The readings.
            sensors: The number of sensors.
            edges: The times between which a sensor's readings are averaged. With none, each time at
                which a sensor reads has its own entry.
        """
        if edges is None:
            times, columns = np.unique(rows.time, return_inverse=True)
        else:
            bins, columns = np.unique(np.searchsorted(edges[1:-1], rows.time), return_inverse=True)
            times = average_rows(rows.time, np.zeros_like(columns), columns, 1, bins.size)[0]
        shape = (sensors, times.size)
        values = average_rows(rows.value, rows.sensor, columns, *shape)
        variance = average_rows(rows.sigma**2, rows.sensor, columns, *shape)

        entries = (rows.sensor, columns)
        counts = np.zeros(shape)
        np.add.at(counts, entries, 1)
        first = np.full(shape, np.inf)
        np.minimum.at(first, entries, rows.time)
        last = np.full(shape, -np.inf)
        np.maximum.at(last, entries, rows.time)
        is_gap = counts == 0
        first = np.where(is_gap, times, first)
        last = np.where(is_gap, times, last)
        # Each reading stands for the time up to halfway to the next one.
        margin = (last - first) / np.maximum(counts - 1, 1) / 2
        counts[is_gap] = np.nan
        sigma = np.sqrt(variance / counts)
        return cls(times, values, sigma, counts, first - margin, last + margin, np.ones(shape))

    @classmethod
    def joined(cls, spans: Sequence["TraceReadings"]) -> "TraceReadings":
        """Join the readings of spans that follow each other."""
        names = [field.name for field in fields(cls)]
        return cls(*(np.concatenate([getattr(span, name) for span in spans], axis=-1) for name in names))

    @property
    def present(self) -> np.ndarray:
        """Which entries have a value, with the shape (sensor, time)."""
        return ~np.isnan(self.values)

    def at(self, times: np.ndarray | slice) -> "TraceReadings":
        """Select some of the times, by a mask or a slice."""
        return TraceReadings(*(getattr(self, field.name)[..., times] for field in fields(self)))

    def without(self, unwanted: np.ndarray) -> "TraceReadings":
        """Turn the marked entries into gaps."""
        return replace(self, values=np.where(unwanted, np.nan, self.values))

    def with_entries(
        self, sensors: np.ndarray, times: np.ndarray, values: np.ndarray, sigma: np.ndarray
    ) -> "TraceReadings":
        """Add a single reading for each of these sensors. A time that is new is a gap for the others."""
        added = TraceReadings.of(Rows(times, sensors, values, sigma), len(self.values))
        all_times = np.union1d(self.times, added.times)
        old = self._on(all_times)
        new = added._on(all_times)
        arrays = [field.name for field in fields(self) if field.name != "times"]
        return replace(
            old, **{name: np.where(new.present, getattr(new, name), getattr(old, name)) for name in arrays}
        )

    def with_candidates(self, is_candidate: np.ndarray, sigma: Sequence[float]) -> "TraceReadings":
        """Give the marked sensors the entries that they would have, but leave their values as gaps.

        At each time, they are taken to read as the sensor with the most readings does.

        Args:
            is_candidate: Marks those sensors.
            sigma: The standard deviation of a single reading, for each of them.
        """
        if not is_candidate.any():
            return self
        busiest = np.nan_to_num(self.counts).argmax(axis=0)
        arrays = {name: getattr(self, name).copy() for name in ("counts", "begins", "ends", "sigma")}
        for array in arrays.values():
            array[is_candidate] = array[busiest, np.arange(self.times.size)]
        arrays["sigma"][is_candidate] = np.reshape(sigma, (-1, 1)) / np.sqrt(arrays["counts"][is_candidate])
        return replace(self, **arrays)

    def _on(self, times: np.ndarray) -> "TraceReadings":
        """Return the readings with more times, among which are their own. The others are gaps."""
        columns = np.searchsorted(times, self.times)

        def widened(entries: np.ndarray, gap: float | np.ndarray) -> np.ndarray:
            wide = np.full((len(entries), times.size), gap)
            wide[:, columns] = entries
            return wide

        return TraceReadings(
            times=times,
            values=widened(self.values, np.nan),
            sigma=widened(self.sigma, np.nan),
            counts=widened(self.counts, np.nan),
            begins=widened(self.begins, times),
            ends=widened(self.ends, times),
            sigma_factor=widened(self.sigma_factor, 1.0),
        )

    def predict(self, samples: JoinedSamples) -> tuple[np.ndarray, np.ndarray]:
        """Read the members' own samples as the entries were read: at an instant, or as a mean.

        Returns:
            The predicted entries (member, sensor, time), and the root mean square over the members of
            the error of interpolating between their samples (sensor, time).
        """
        starts = np.cumsum([0, *samples.counts])
        values = np.ascontiguousarray(samples.values.T)
        begins = np.ascontiguousarray(self.begins)
        ends = np.ascontiguousarray(self.ends)
        predicted, errors = read_samples(starts, samples.times, values, begins, ends)
        return predicted, np.sqrt(np.mean(np.square(errors), axis=0))

    def whole_sigma(self, interpolation_error: np.ndarray) -> np.ndarray:
        """Return each entry's whole error (sensor, time), with that of interpolating."""
        return np.hypot(self.sigma * self.sigma_factor, interpolation_error)

    def flat(self, interpolation_error: np.ndarray) -> FlatReadings:
        """Return the entries that have a value, with the error of interpolating added to their sigma."""
        present = self.present
        sensors, _ = np.nonzero(present)
        sigma = self.whole_sigma(interpolation_error)
        return FlatReadings(self.values[present], sigma[present], sensors)
