"""An array (member, ..., point) on disk, with a file for each row of points."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from neural_enkf.ensembles.streaming.scratch import Row, Scratch


class Stored:
    """It is indexed as an array is, but only a choice of members or variables is a view, and stays on disk.

    One member, or any choice of points, is read. That is a copy, so it cannot be written to: a change
    would be lost.
    """

    def __init__(self, scratch: Scratch, rows: np.ndarray, length: int, dtype: Any) -> None:
        self.scratch, self.rows, self.dtype = scratch, rows, np.dtype(dtype)
        self.shape, self.ndim, self.size = (*rows.shape, length), rows.ndim + 1, rows.size * length

    @classmethod
    def empty(cls, scratch: Scratch, shape: tuple[int, ...], dtype: Any) -> "Stored":
        rows = np.array([Row(scratch) for _ in np.ndindex(shape[:-1])], object).reshape(shape[:-1])
        return cls(scratch, rows, shape[-1], dtype)

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[np.ndarray]:
        return (self[member] for member in range(len(self)))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return self._read(self.rows, slice(None)).astype(dtype or self.dtype, copy=False)

    def _split(self, key: Any) -> tuple[np.ndarray, Any]:
        """The rows, and the points or None."""
        key = key if isinstance(key, tuple) else (key,)
        points = key[-1] if len(key) == self.ndim else None
        return np.asarray(self.rows[key[: self.rows.ndim]], object), points

    def __getitem__(self, key: Any) -> Any:
        rows, points = self._split(key)
        if points is None and not isinstance(key[0] if isinstance(key, tuple) else key, int | np.integer):
            return Stored(self.scratch, rows, self.shape[-1], self.dtype)
        return self._read(rows, slice(None) if points is None else points)

    def _read(self, rows: np.ndarray, points: Any) -> np.ndarray:
        shape = np.broadcast_to(False, self.shape[-1])[points].shape
        values = np.empty((*rows.shape, *shape), self.dtype)
        for index, row in np.ndenumerate(rows):
            if isinstance(points, slice) and points.step in (None, 1):
                row.read(values[index], points.indices(self.shape[-1])[0])
            else:
                values[index] = row.take(self.dtype, points)
        values.flags.writeable = False
        return values

    def __setitem__(self, key: Any, values: np.ndarray) -> None:
        rows, points = self._split(key)
        start, stop, step = (points or slice(None)).indices(self.shape[-1])
        assert step == 1
        values = np.broadcast_to(np.asarray(values, self.dtype), (*rows.shape, stop - start))
        for index, row in np.ndenumerate(rows):
            self.scratch.write(row.name, values[index], start)
