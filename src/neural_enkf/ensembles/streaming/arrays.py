"""Operations on an ensemble's arrays (member, ..., point) that work alike in memory and on disk.

The rest of the package annotates both kinds as `np.ndarray`, and keeps to what a `Stored` array can do.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from typing import Any, TypeGuard, TypeVar

import numpy as np

from neural_enkf.ensembles.streaming.stored import StoredArray
from neural_enkf.ensembles.streaming.tasks import fill_on_dask
from neural_enkf.support.parallel import VALUES_AT_ONCE, pieces, thread_map

# The size of a block of points on disk. It is larger than in memory, as it opens a file for each row.
VALUES_READ_AT_ONCE = 1 << 22

Result = TypeVar("Result")


def is_stored(array: Any) -> TypeGuard[StoredArray]:
    """Return whether the array is on disk."""
    return isinstance(array, StoredArray)


def empty_like(array: np.ndarray, shape: tuple[int, ...] | None = None, dtype: Any = None) -> Any:
    """Return an unfilled array, which is on disk if `array` is, and by default has its shape and dtype."""
    shape = shape or array.shape
    dtype = dtype or array.dtype
    if is_stored(array):
        return StoredArray.empty(array.scratch, shape, dtype)
    return np.empty(shape, dtype)


def stack_stored(arrays: Sequence[Any]) -> Any:
    """Stack stored arrays (member, point) into one (member, array, point) that shares their files."""
    first = arrays[0]
    rows = np.stack([array.rows for array in arrays], axis=1)
    return StoredArray(first.scratch, rows, first.shape[1], first.dtype)


def map_members(function: Callable[[np.ndarray], np.ndarray], array: np.ndarray) -> np.ndarray:
    """Apply `function` to each member of `array`. The results are stacked on disk if `array` is there."""
    first = function(array[0])
    result = empty_like(array, (len(array), *first.shape), first.dtype)
    result[0] = first
    for member in range(1, len(array)):
        result[member] = function(array[member])
    return result


def copied(array: np.ndarray) -> np.ndarray:
    """Return a copy of the array, which is on disk if the array is."""
    return map_members(np.asarray, array)


def fill(target: np.ndarray, function: Callable[[int], np.ndarray], threads: int) -> None:
    """Set each member of an array to the result of heavy work, in parallel.

    Args:
        target: The array (member, ..., point) to fill.
        function: Takes a member's index, and returns its new values (..., point). It may read that member
            of `target`. It must survive pickling, as it may be sent to a dask cluster.
        threads: How many members are worked on at once, if there is no cluster.
    """
    if is_stored(target):
        fill_on_dask(target, function, threads)
        return

    def fill_member(member: int) -> None:
        target[member] = function(member)

    thread_map(fill_member, range(len(target)), threads)


def column_map(function: Callable[[slice], Result], array: np.ndarray, threads: int) -> list[Result]:
    """Call a function on blocks of an array's points, so that what is made of each stays in the cache.

    Args:
        function: Takes a block's slice of the last axis.
        array: The array (..., point), whose size sets that of the blocks.
        threads: How many blocks are worked on at once.

    Returns:
        The result for each block, in the order of the points.
    """
    budget = VALUES_READ_AT_ONCE if is_stored(array) else VALUES_AT_ONCE
    values_per_point = math.prod(array.shape[:-1])
    blocks = pieces(array.shape[-1], values_per_point, budget)
    return thread_map(function, blocks, threads)


def member_groups(array: np.ndarray) -> list[slice]:
    """Cut an array's members into slices that are each worth a call. A large member gets its own."""
    values_per_member = array.size // len(array)
    return pieces(len(array), values_per_member)


def read(array: np.ndarray, members: slice) -> np.ndarray:
    """Return these `members` of the array in memory, where `array[members]` might stay on disk."""
    return array[_full_key(array, (members,))]


@contextmanager
def edited(array: np.ndarray, *key: slice) -> Iterator[np.ndarray]:
    """Yield `array[key]` in memory, to be changed in place. An array on disk gets the changes afterwards."""
    key = _full_key(array, key)
    if is_stored(array):
        part = array[key].copy()
        yield part
        array[key] = part
    else:
        yield array[key]


def _full_key(array: np.ndarray, key: tuple[slice, ...]) -> tuple[slice, ...]:
    """Extend a key to all axes. A stored array is read only by a key that includes its points."""
    other_axes = (slice(None),) * (array.ndim - len(key))
    return key + other_axes


def in_all_members(masks: Iterable[np.ndarray]) -> np.ndarray:
    """Return, for each point, whether the masks of all members are true there."""
    return reduce(np.logical_and, masks)


def ends(members: Iterable[np.ndarray]) -> tuple[float, float]:
    """Return the lowest and the highest value in all members, ignoring NaN. Without any, both are NaN."""
    extremes = []
    for values in members:
        lowest = np.fmin.reduce(values, axis=None, initial=np.nan)
        highest = np.fmax.reduce(values, axis=None, initial=np.nan)
        extremes += [lowest, highest]
    return float(np.fmin.reduce(extremes)), float(np.fmax.reduce(extremes))
