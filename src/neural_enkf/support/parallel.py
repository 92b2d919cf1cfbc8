"""Parallel work whose bits do not depend on the number of threads."""

import math
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

VALUES_AT_ONCE = 1 << 19  # the size of a piece of work whose temporary arrays stay in the processor's cache

Item = TypeVar("Item")
Result = TypeVar("Result")


def thread_map(function: Callable[[Item], Result], items: Iterable[Item], threads: int) -> list[Result]:
    """Call `function` on each of the `items`, on up to `threads` threads, and return the results in order."""
    if threads == 1:
        return [function(item) for item in items]
    items = list(items)
    if len(items) == 1:
        return [function(items[0])]
    pool = ThreadPoolExecutor(threads)
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)


def pieces(count: int, each: int = 1, budget: int = VALUES_AT_ONCE) -> list[slice]:
    """Cut `range(count)` into consecutive slices of about equal length.

    The cuts do not depend on the number of threads, so neither does a sum over the pieces.

    Args:
        count: The number of items, such as members or points. With none, there is one empty slice.
        each: The number of values in one item.
        budget: About how many values a piece may hold. It holds at least one item.
    """
    if count == 0:
        return [slice(0, 0)]
    most_items = max(1, budget // max(1, each))
    piece_count = math.ceil(count / most_items)
    if piece_count < 2:
        return [slice(0, count)]
    if piece_count % 2 == 1:
        piece_count += 1  # so that two threads end together
    length = math.ceil(count / piece_count)
    return [slice(start, min(start + length, count)) for start in range(0, count, length)]


class BackgroundTasks:
    """A context for calls whose results nothing waits for, such as writing a checkpoint.

    Leaving the context waits for all of them, and raises the first failure.

    Args:
        threads: With more than one, the calls run in order on a background thread. With one, each runs
            at once.
    """

    def __init__(self, threads: int) -> None:
        self.pool = ThreadPoolExecutor(1) if threads > 1 else None
        self.started: list[Future[Any]] = []

    def submit(self, function: Callable[..., Any], *arguments: Any) -> None:
        """Call `function(*arguments)`, in the background if there is a thread for that."""
        if self.pool is None:
            function(*arguments)
            return
        while self.started and self.started[0].done():
            finished = self.started.pop(0)
            finished.result()  # an earlier task's failure stops the work here
        self.started.append(self.pool.submit(function, *arguments))

    def __enter__(self) -> "BackgroundTasks":
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        if self.pool is not None:
            self.pool.shutdown()
        if failure is None:  # a task's failure must not hide that of the block
            for task in self.started:
                task.result()


def serial_blas() -> threadpool_limits:
    """Return a context that holds BLAS to one thread, as threads change a sum's order and its last bits."""
    # Only a loaded library can be limited, and numba would load SciPy's on first use.
    import scipy.linalg.cython_blas  # noqa: F401

    return threadpool_limits(1)
