"""What is done to an ensemble's arrays (member, ..., point), the same in memory and on disk.

The rest of the package calls both an `np.ndarray`, and keeps to what `Stored` can do.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from typing import Any, TypeGuard, TypeVar

import numpy as np

from neural_enkf.ensembles.streaming.stored import Stored
from neural_enkf.ensembles.streaming.tasks import fill_on_dask
from neural_enkf.support.parallel import VALUES_AT_ONCE, pieces, thread_map

VALUES_READ_AT_ONCE = 1 << 22  # a block opens a file for each row

Result = TypeVar("Result")


def is_stored(array: Any) -> TypeGuard[Stored]:
    return isinstance(array, Stored)


def empty_like(array: np.ndarray, shape: tuple[int, ...] | None = None, dtype: Any = None) -> Any:
    shape, dtype = shape or array.shape, dtype or array.dtype
    return Stored.empty(array.scratch, shape, dtype) if is_stored(array) else np.empty(shape, dtype)


def side_by_side(arrays: Sequence[Any]) -> Any:
    """Stored arrays (member, point) as one (member, array, point), without a copy."""
    first = arrays[0]
    return Stored(first.scratch, np.stack([array.rows for array in arrays], 1), first.shape[1], first.dtype)


def mapped(function: Callable[[np.ndarray], np.ndarray], array: np.ndarray) -> np.ndarray:
    """A function of each member."""
    first = function(array[0])
    result = empty_like(array, (len(array), *first.shape), first.dtype)
    for member in range(len(array)):
        result[member] = function(array[member]) if member else first
    return result


def copied(array: np.ndarray) -> np.ndarray:
    return mapped(np.asarray, array)


def fill(target: np.ndarray, function: Callable[[int], np.ndarray], threads: int) -> None:
    """With heavy work on each member. It may read that member of the target, and must survive pickling."""
    if is_stored(target):
        fill_on_dask(target, function, threads)
    else:
        thread_map(lambda member: target.__setitem__(member, function(member)), range(len(target)), threads)


def column_map(function: Callable[[slice], Result], array: np.ndarray, threads: int) -> list[Result]:
    """Over pieces of an array's last axis, so that what is made of each stays in the cache."""
    budget = VALUES_READ_AT_ONCE if is_stored(array) else VALUES_AT_ONCE
    return thread_map(function, pieces(array.shape[-1], math.prod(array.shape[:-1]), budget), threads)


def groups(array: np.ndarray) -> list[slice]:
    """Runs of members that are worth a call: one each, if they are large."""
    return pieces(len(array), array.size // len(array))


def read(array: np.ndarray, members: slice) -> np.ndarray:
    return array[(members, *[slice(None)] * (array.ndim - 1))]


@contextmanager
def edited(array: np.ndarray, *key: slice) -> Iterator[np.ndarray]:
    """A part, to be changed in place."""
    key += (slice(None),) * (array.ndim - len(key))
    part = array[key].copy() if is_stored(array) else array[key]
    yield part
    if is_stored(array):
        array[key] = part


def everywhere(masks: Iterable[np.ndarray]) -> np.ndarray:
    """Per point, whether it holds in all members."""
    return reduce(np.logical_and, masks)


def ends(members: Iterable[np.ndarray]) -> tuple[float, float]:
    """The lowest and the highest value that is not NaN; NaN if there is none."""
    each = [[side.reduce(own, None, initial=np.nan) for side in (np.fmin, np.fmax)] for own in members]
    return float(np.fmin.reduce(each, None)), float(np.fmax.reduce(each, None))
