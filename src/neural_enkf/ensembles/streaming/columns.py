"""The columns of a stored table that the sensors keep asking for."""

import threading

import numpy as np

from neural_enkf.ensembles.streaming.stored import Stored

KEPT_BYTES = 200_000_000
RUN = 8  # points that are fetched together, as a neighbour is soon asked for too


class Columns:
    """Of a table (member, variable, point)."""

    def __init__(self, table: Stored) -> None:
        self.table, self.lock = table, threading.Lock()
        self.runs = -(-table.shape[2] // RUN)
        self.slots = np.full(table.shape[1] * self.runs, -1, np.int32)
        self.kept, self.used = np.empty((len(table), 1, 0), table.dtype), 0

    def around(self, variables: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A table (member, 1, column) in memory, and where in it these points of these variables are."""
        runs = variables * self.runs + points // RUN
        with self.lock:
            if (missing := np.unique(runs[self.slots[runs] < 0])).size:
                if RUN * (self.used + missing.size) > self.kept.shape[2]:
                    missing = np.unique(runs)
                    self._start_afresh(missing.size)
                self._fetch(missing)
            return self.kept, RUN * self.slots[runs].astype(int) + points % RUN

    def _start_afresh(self, least: int) -> None:
        """In a new array, as another thread may be reading the old one."""
        members, dtype = len(self.table), self.table.dtype
        room = min(KEPT_BYTES // (RUN * members * dtype.itemsize), self.slots.size)
        self.slots[:], self.used = -1, 0
        self.kept = np.empty((members, 1, RUN * max(room, least)), dtype)

    def _fetch(self, runs: np.ndarray) -> None:
        """`runs` are sorted."""
        for variable in np.unique(runs // self.runs):
            own = runs[runs // self.runs == variable]
            points = (RUN * (own % self.runs)[:, None] + np.arange(RUN)).clip(max=self.table.shape[2] - 1)
            columns = slice(RUN * self.used, RUN * (self.used + own.size))
            for member in range(len(self.table)):
                self.kept[member, 0, columns] = self.table[member, variable, points.ravel()]
            self.slots[own] = self.used + np.arange(own.size)
            self.used += own.size
