"""A run's whole record of readings, cut into a window per cycle."""

import logging
import math

import numpy as np
import pandas as pd

from neural_enkf.ensembles.datasets.stacking import is_marker
from neural_enkf.sensors.instruments import Instruments
from neural_enkf.sensors.series import Readings, Series
from neural_enkf.sensors.traces import Window
from neural_enkf.support.randomness import generator

log = logging.getLogger(__name__)
# Per sensor, in the whole record. A model that has no clock of its own must stop for each.
MOST_ENTRIES, MOST_STOPS, FEWEST_PER_WINDOW = 4000, 1000, 50


def without_markers(rows: pd.DataFrame) -> pd.DataFrame:
    """A -9999 or the like would spoil a mean. Within the sensor's range, it may be a reading."""
    marked = is_marker(rows.value.to_numpy())
    if not marked.any():
        return rows
    others = rows.value.mask(marked).groupby(rows.sensor)
    beyond = np.maximum(others.transform("min") - rows.value, rows.value - others.transform("max"))
    return rows[~(marked & ~(beyond <= 5 * rows.sigma))]


class Recording:
    """`resolution` is the time between a model's own samples, or 0 if it has none."""

    def __init__(self, series: Series, resolution: float, seed: int) -> None:
        self.series, self.seed, self.borders = series, seed, series.borders
        most = max(MOST_ENTRIES if resolution else MOST_STOPS, FEWEST_PER_WINDOW * series.times.size)
        self.rows = None if series.rows is None else without_markers(series.rows)
        self.width = max(resolution, (series.times[-1] - series.start) / most)
        cycles = range(1, self.borders.size)
        edges = [edges for cycle in cycles if (edges := self._edges(cycle)) is not None]
        count = sum(self._times(cycle).size for cycle in cycles)
        cause = (
            "which is what the model resolves"
            if resolution == self.width
            else f"so as to leave {most:,} in all"
        )
        log.info(
            "traces: readings at %s times, in %d windows%s",
            f"{count:,}",
            len(cycles),
            f"; they are averaged over {edges[0][1] - edges[0][0]:.3g}, {cause}" if edges else "",
        )

    def _within(self, times: np.ndarray, cycle: int) -> slice:
        return slice(*np.searchsorted(times, self.borders[cycle - 1 : cycle + 1] * (1 + 1e-9), "right"))

    def _times(self, cycle: int) -> np.ndarray:
        """Those at which any sensor reads."""
        if self.rows is not None:
            times = np.unique(self.rows.time.to_numpy()[self._within(self.rows.time.to_numpy(), cycle)])
        elif sampling := self.series.sampling:
            first, last = (self.borders[cycle - 1 : cycle + 1] / sampling + 1e-6).astype(int)
            times = sampling * np.arange(first + 1, last + 1)
        else:
            times = self.borders[cycle : cycle + 1]
        end = self.borders[cycle]
        return np.where(times > end * (1 - 1e-9), end, times)

    def _edges(self, cycle: int) -> np.ndarray | None:
        start, end = self.borders[cycle - 1 : cycle + 1]
        most = max(1, math.floor((end - start) / self.width + 1e-6))
        return np.linspace(start, end, most + 1) if self._times(cycle).size > most + 1 else None

    def stops(self, cycle: int) -> tuple[float, ...]:
        """The times at which a model with no clock of its own is read."""
        edges = self._edges(cycle)
        return tuple(
            np.union1d(self._times(cycle) if edges is None else edges[1:], self.borders[cycle]).tolist()
        )

    def window(
        self,
        cycle: int,
        true: tuple[np.ndarray, np.ndarray] | None,
        last: Readings | None,
        instruments: Instruments,
    ) -> Window:
        """`true` are a true run's samples, in the table's units, and `last` the readings at its end."""
        sensors = len(self.series.names)
        if self.rows is not None:
            rows = self.rows.iloc[self._within(self.rows.time.to_numpy(), cycle)]
        else:
            assert true is not None
            times = self._times(cycle)
            clean = np.transpose([np.interp(times, true[0], trace) for trace in true[1].T])
            sigma = np.broadcast_to(self.series.sigma_of(clean), clean.shape)
            values = (
                generator(self.seed, "traces", cycle)
                .normal(clean, sigma)
                .clip(instruments.low, instruments.high)
            )
            if last:
                values[times == self.borders[cycle]] = last.values
            places = {"time": times.repeat(sensors), "sensor": np.tile(np.arange(sensors), times.size)}
            rows = pd.DataFrame(places | {"value": values.ravel(), "sigma": sigma.ravel()})
        return Window.of(rows, sensors, self._edges(cycle))
