"""Means of the readings over equal spans of time, of which there are few enough for dense algebra."""

import numpy as np


class Bins:
    """Cuts a record into equal bins. A *cell* is a sensor's bin that has a reading.

    Args:
        times: The readings' times, as shares of the record's length.
        present: Marks the entries (sensor, time) that have a reading.
        count: The number of bins.

    Attributes:
        sensors: Each cell's sensor.
        numbers: Each cell's bin.
        sizes: How many entries each cell has.
    """

    def __init__(self, times: np.ndarray, present: np.ndarray, count: int) -> None:
        self.count = count
        self._present = present
        sensors, entries = np.nonzero(present)
        keys = sensors * count + self._number_of(times[entries]).clip(0, count - 1)
        cells, self._starts, self.sizes = np.unique(keys, return_index=True, return_counts=True)
        self.sensors, self.numbers = np.divmod(cells, count)

    def means(self, values: np.ndarray) -> np.ndarray:
        """Return the cells' means (..., cell) of values (..., sensor, time)."""
        return np.add.reduceat(values[..., self._present], self._starts, axis=-1) / self.sizes

    def middles(self, until: float = 1.0) -> np.ndarray:
        """Return the middle of each bin. The bins go on beyond the record if `until` is above 1."""
        count = max(self.count, int(self._number_of(np.array(until))) + 1)
        return (np.arange(count) + 0.5) / self.count

    def _number_of(self, times: np.ndarray) -> np.ndarray:
        return np.ceil(times * self.count - 1e-6).astype(int) - 1  # a reading at a border ends its bin
