"""An array (member, ..., point) on disk, with a file for each row of points."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from neural_enkf.ensembles.streaming.scratch import Scratch, ScratchFile

ALL_POINTS = slice(None)


class StoredArray:
    """An array on the scratch disk, which is indexed much as a NumPy array is.

    The key decides whether values are read. For an array (member, variable, point):

    - `array[2:5]` and `array[:, 0]` choose only members or variables. They are views, and stay on disk.
    - `array[3]` is one member, and `array[:, :, 10:20]` is a choice of points. They are read into memory.

    What is read is a copy. It is marked read-only, because a change to it would be lost.

    Args:
        scratch: The folder of the files.
        rows: An array (member, ...) of `ScratchFile` objects, one for each row of points.
        length: The number of points in a row.
        dtype: The type of the values.
    """

    def __init__(self, scratch: Scratch, rows: np.ndarray, length: int, dtype: Any) -> None:
        self.scratch = scratch
        self.rows = rows
        self.dtype = np.dtype(dtype)
        self.shape = (*rows.shape, length)
        self.ndim = rows.ndim + 1
        self.size = rows.size * length

    @classmethod
    def empty(cls, scratch: Scratch, shape: tuple[int, ...], dtype: Any) -> "StoredArray":
        """Return a new array of this `shape` and `dtype` in `scratch`. It must be written before a read."""
        rows = np.empty(shape[:-1], object)
        for index in np.ndindex(rows.shape):
            rows[index] = ScratchFile(scratch)
        return cls(scratch, rows, shape[-1], dtype)

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[np.ndarray]:
        for member in range(len(self)):
            yield self[member]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        values = self._read(self.rows, ALL_POINTS)
        return values.astype(dtype or self.dtype, copy=False)

    def __getitem__(self, key: Any) -> Any:
        rows, points = self._split_key(key)
        if points is not None:
            return self._read(rows, points)
        members = key[0] if isinstance(key, tuple) else key
        if isinstance(members, int | np.integer):
            return self._read(rows, ALL_POINTS)
        return StoredArray(self.scratch, rows, self.shape[-1], self.dtype)

    def __setitem__(self, key: Any, values: np.ndarray) -> None:
        rows, points = self._split_key(key)
        if points is None:
            points = ALL_POINTS
        start, stop, step = points.indices(self.shape[-1])
        assert step == 1, "only consecutive points can be written"
        values = np.asarray(values, self.dtype)
        values = np.broadcast_to(values, (*rows.shape, stop - start))
        for index, row in np.ndenumerate(rows):
            self.scratch.write(row.name, values[index], start)

    def _split_key(self, key: Any) -> tuple[np.ndarray, Any]:
        """Return the rows that a key chooses, and its index of the points, or None if it has none."""
        if not isinstance(key, tuple):
            key = (key,)
        row_key = key[: self.rows.ndim]
        rows = np.asarray(self.rows[row_key], object)
        points = key[-1] if len(key) == self.ndim else None
        return rows, points

    def _read(self, rows: np.ndarray, points: Any) -> np.ndarray:
        """Read the same points of each of these rows into a read-only array."""
        length = self.shape[-1]
        # A broadcast row takes no memory, and shows what shape any kind of index gives.
        points_shape = np.broadcast_to(False, length)[points].shape
        values = np.empty((*rows.shape, *points_shape), self.dtype)
        are_consecutive = isinstance(points, slice) and points.step in (None, 1)
        for index, row in np.ndenumerate(rows):
            if are_consecutive:
                start, _, _ = points.indices(length)
                row.read(values[index], start)
            else:
                values[index] = row.take(self.dtype, points)
        values.flags.writeable = False
        return values
