"""A run's whole record of readings, cut into a window for each cycle."""

import logging
import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from neural_enkf.ensembles.datasets.stacking import is_marker
from neural_enkf.errors import Warn
from neural_enkf.sensors.arrivals import Arrivals
from neural_enkf.sensors.instruments import Instruments
from neural_enkf.sensors.schedule import TIME_TOLERANCE, just_after, sampled_times
from neural_enkf.sensors.series import Readings, Series
from neural_enkf.sensors.tables.gaps import MARKER_SIGMAS, warn_of_markers
from neural_enkf.sensors.tables.probe_files import Samples
from neural_enkf.sensors.traces import Rows, TraceReadings
from neural_enkf.support.randomness import generator

log = logging.getLogger(__name__)

# Readings are averaged down to so many entries for each sensor, in the whole record.
MOST_ENTRIES = 4000
MOST_STOPS = 1000  # the same for a model with no clock of its own, which must stop for each entry
FEWEST_PER_WINDOW = 50  # entries that each window may keep, whatever the total
STOPS_PER_SIGMA = 2  # of such a model, near a measured arrival
ROUGH_TIMING = 0.2  # farther off, the stops are apart by this share of the time to that arrival


def without_markers(rows: pd.DataFrame, names: Sequence[str] = (), warn: Warn | None = None) -> pd.DataFrame:
    """Drop each -9999 or the like, which would spoil a mean, unless it is within the sensor's range.

    Args:
        rows: The time, sensor, value and sigma of each reading.
        names: The sensors' names, which are needed with `warn`.
        warn: Is told how many are dropped, if it is given.
    """
    looks_like_marker = is_marker(rows.value.to_numpy())
    if not looks_like_marker.any():
        return rows
    others = rows.value.mask(looks_like_marker).groupby(rows.sensor)
    beyond = np.maximum(others.transform("min") - rows.value, rows.value - others.transform("max"))
    is_in_range = beyond <= MARKER_SIGMAS * rows.sigma
    is_dropped = looks_like_marker & ~is_in_range
    if warn:
        dropped = rows[is_dropped]
        warn_of_markers([names[sensor] for sensor in dropped.sensor], dropped.value.tolist(), warn)
    return rows[~is_dropped]


class Recording:
    """The readings of each window, from a table or drawn around a true run.

    Args:
        series: The sensors, the windows' ends, and any table.
        resolution: The time between a model's own samples, or 0 if it has none.
        seed: Seeds the noise of drawn readings.
    """

    def __init__(self, series: Series, resolution: float, seed: int) -> None:
        self.series = series
        self.seed = seed
        self.borders = series.borders
        self.rows = None
        if series.rows is not None:
            self.rows = Rows.of(without_markers(series.rows, series.names, log.warning))
        most = MOST_ENTRIES if resolution else MOST_STOPS
        # A forecast must not change how the readings before it are averaged.
        self.narrowest_entry = max(resolution, self._shortest_entry(most, series.used_cycles))
        self._narrowest_later = max(self.narrowest_entry, self._shortest_entry(most, series.times.size))
        most = max(most, FEWEST_PER_WINDOW * series.used_cycles)

        cycles = range(1, self.borders.size)
        self._times = {cycle: self._reading_times(cycle) for cycle in cycles}
        self._edges = {cycle: self._averaging_edges(cycle) for cycle in cycles}
        self._stops = {cycle: self._stopping_times(cycle) for cycle in cycles}
        if resolution == self.narrowest_entry:
            self._cause_of_averaging = "which is what the model resolves"
        else:
            self._cause_of_averaging = f"so as to leave {most:,} in all"

    def _shortest_entry(self, most: int, cycles: int) -> float:
        """Return the length of an entry at which the first `cycles` have about `most` of them."""
        duration = self.series.times[cycles - 1] - self.series.start
        return float(duration / max(most, FEWEST_PER_WINDOW * cycles))

    def stops(self, cycle: int) -> tuple[float, ...]:
        """Return the times in a cycle at which a model with no clock of its own is read."""
        return self._stops[cycle]

    def window(
        self, cycle: int, true: Samples | None, last: Readings | None, instruments: Instruments
    ) -> TraceReadings:
        """Return a cycle's readings, in the table's units.

        Args:
            cycle: The cycle, counted from 1.
            true: What the sensors would read of the true run, if the readings are to be drawn.
            last: Readings that were drawn for the cycle's end already, and are to be kept.
            instruments: They give the limits at which drawn readings saturate.
        """
        if self.rows is not None:
            rows = self._rows_of(cycle)
        else:
            assert true is not None
            rows = self._drawn_rows(cycle, true, last, instruments)
        readings = TraceReadings.of(rows, len(self.series.names), self._edges[cycle])
        return readings.with_candidates(self.series.is_candidate, self.series.candidate_sigma)

    def _rows_of(self, cycle: int) -> Rows:
        assert self.rows is not None
        # A reading at a border ends its window.
        borders = just_after(self.borders[cycle - 1 : cycle + 1])
        first, stop = np.searchsorted(self.rows.time, borders, "right")
        return self.rows.at(slice(first, stop))

    def _drawn_rows(self, cycle: int, true: Samples, last: Readings | None, instruments: Instruments) -> Rows:
        times = self._times[cycle]
        true_times, true_values = true
        clean = np.transpose([np.interp(times, true_times, trace) for trace in true_values.T])
        sigma = np.broadcast_to(self.series.sigma_of(clean), clean.shape)
        noisy = clean.copy()
        real = ~self.series.is_candidate  # a candidate must not change the others' noise
        noisy[:, real] = generator(self.seed, "traces", cycle).normal(clean[:, real], sigma[:, real])
        values = noisy.clip(instruments.low, instruments.high)
        if last:
            values[times == self.borders[cycle]] = last.values
        sensors = np.flatnonzero(real & ~self.series.is_arrival)
        return Rows(
            time=times.repeat(sensors.size),
            sensor=np.tile(sensors, times.size),
            value=values[:, sensors].ravel(),
            sigma=sigma[:, sensors].ravel(),
        )

    def _reading_times(self, cycle: int) -> np.ndarray:
        """Return the times in a cycle at which any sensor reads."""
        start, end = self.borders[cycle - 1 : cycle + 1]
        if self.rows is not None:
            times = np.unique(self._rows_of(cycle).time)
        elif self.series.sampling:
            times = sampled_times(start, end, self.series.sampling)
        else:
            times = np.array([end])
        return np.where(times > end - TIME_TOLERANCE * abs(end), end, times)

    def _averaging_edges(self, cycle: int) -> np.ndarray | None:
        """Return the times between which a cycle's readings are averaged, or None if they are few enough."""
        start, end = self.borders[cycle - 1 : cycle + 1]
        narrowest = self.narrowest_entry if cycle <= self.series.used_cycles else self._narrowest_later
        most = max(1, math.floor((end - start) / narrowest + 1e-6))
        if self._times[cycle].size <= most + 1:
            return None
        return np.linspace(start, end, most + 1)

    def _stopping_times(self, cycle: int) -> tuple[float, ...]:
        edges = self._edges[cycle]
        times = self._times[cycle] if edges is None else edges[1:]
        times = np.union1d(times, self.borders[cycle])
        if self.series.arrivals:
            times = np.union1d(times, self._stops_for_arrivals(cycle, self.series.arrivals))
        return tuple(times.tolist())

    def _stops_for_arrivals(self, cycle: int, arrivals: Arrivals) -> list[float]:
        """Return stops that time a member's front well where it is near a measured arrival.

        A front that is far off need only be timed roughly. If no time is known yet, all stops are close.
        """
        now, end = self.borders[cycle - 1 : cycle + 1].tolist()
        closest = (self.series.times[self.series.used_cycles - 1] - self.series.start) / MOST_STOPS
        stops: list[float] = []
        while True:
            distances = 0.0 if arrivals.times is None else np.abs(arrivals.times - now)
            spacings = arrivals.sigma / STOPS_PER_SIGMA + ROUGH_TIMING * distances
            now += max(closest, float(spacings.min()))
            if now > end - closest / 2:
                return stops
            stops.append(now)

    def tell(self) -> None:
        """Log how many readings there are, and whether they are averaged."""
        count = sum(times.size for times in self._times.values())
        if not count:
            return
        line = f"traces: readings at {count:,} times, in {len(self._times)} windows"
        averaged = [edges for edges in self._edges.values() if edges is not None]
        if averaged:
            width = averaged[0][1] - averaged[0][0]
            line += f"; they are averaged over {width:.3g}, {self._cause_of_averaging}"
        log.info("%s", line)
