"""A cache for the points of a stored array that the sensors keep asking for."""

import math
import threading

import numpy as np

from neural_enkf.ensembles.streaming.stored import StoredArray

KEPT_BYTES = 200_000_000  # the size of the cache, unless a single request needs more
PAGE_POINTS = 8  # consecutive points that are fetched together, as a neighbour is soon asked for too
NOT_CACHED = -1


class ColumnCache:
    """Keeps some columns of a stored table in memory. Several threads may share it.

    A column is all members' values of one variable at one point. Columns are fetched in pages of
    `PAGE_POINTS` consecutive points, and the pages are numbered through all variables. A full cache is
    emptied.

    Attributes:
        table: The array (member, variable, point) on disk.
        cache: The pages in memory, side by side, as (member, 1, column).
        slots: For each page of the table, its position among the pages in the cache, or `NOT_CACHED`.
        used_slots: The number of pages in the cache.
    """

    def __init__(self, table: StoredArray) -> None:
        member_count, variable_count, point_count = table.shape
        self.table = table
        self.lock = threading.Lock()
        self.pages_per_variable = math.ceil(point_count / PAGE_POINTS)
        self.cache = np.empty((member_count, 1, 0), table.dtype)
        self.slots = np.full(variable_count * self.pages_per_variable, NOT_CACHED, np.int32)
        self.used_slots = 0

    def around(self, variables: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Bring some columns into memory.

        Args:
            variables: The index of each column's variable. It is broadcast against `points`.
            points: The index of each column's point.

        Returns:
            An array (member, 1, column) in memory, and the index of each wanted column on its last axis.
        """
        pages = variables * self.pages_per_variable + points // PAGE_POINTS
        with self.lock:
            missing = np.unique(pages[self.slots[pages] == NOT_CACHED])
            if missing.size > 0:
                needed_columns = PAGE_POINTS * (self.used_slots + missing.size)
                if needed_columns > self.cache.shape[2]:
                    missing = np.unique(pages)
                    self._start_new_cache(missing.size)
                self._fetch(missing)
            page_starts = PAGE_POINTS * self.slots[pages].astype(int)
            return self.cache, page_starts + points % PAGE_POINTS

    def _start_new_cache(self, least_pages: int) -> None:
        """Forget all pages. The cache gets a new array, as another thread may be reading the old one."""
        member_count = len(self.table)
        page_bytes = PAGE_POINTS * member_count * self.table.dtype.itemsize
        usual_pages = min(KEPT_BYTES // page_bytes, self.slots.size)
        page_count = max(usual_pages, least_pages)
        self.slots[:] = NOT_CACHED
        self.used_slots = 0
        self.cache = np.empty((member_count, 1, PAGE_POINTS * page_count), self.table.dtype)

    def _fetch(self, pages: np.ndarray) -> None:
        """Read these pages, which are sorted, into the next free slots."""
        variables = pages // self.pages_per_variable
        last_point = self.table.shape[2] - 1
        for variable in np.unique(variables):
            variable_pages = pages[variables == variable]
            first_points = PAGE_POINTS * (variable_pages % self.pages_per_variable)
            points = first_points[:, np.newaxis] + np.arange(PAGE_POINTS)
            points = points.clip(max=last_point).ravel()  # a variable's last page may be short

            slots = self.used_slots + np.arange(variable_pages.size)
            first_column = PAGE_POINTS * self.used_slots
            columns = slice(first_column, first_column + points.size)
            for member in range(len(self.table)):
                self.cache[member, 0, columns] = self.table[member, variable, points]
            self.slots[variable_pages] = slots
            self.used_slots += variable_pages.size
