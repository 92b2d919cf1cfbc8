"""Parallel work whose bits do not depend on the number of threads."""

import math
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

VALUES_AT_ONCE = 1 << 19

Item = TypeVar("Item")
Result = TypeVar("Result")


def thread_map(function: Callable[[Item], Result], items: Iterable[Item], threads: int) -> list[Result]:
    if threads == 1 or len(items := list(items)) == 1:
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(threads)
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)


def pieces(count: int, each: int = 1, budget: int = VALUES_AT_ONCE) -> list[slice]:
    """Cut `count` things of `each` values into runs of about `budget` values, whatever the threads."""
    runs = math.ceil(count / max(1, budget // max(1, each)))
    length = max(1, count if runs < 2 else math.ceil(count / (runs + runs % 2)))  # two threads end together
    return [slice(start, min(start + length, count)) for start in range(0, max(1, count), length)]


class BackgroundTasks:
    """Calls that nothing waits for. With threads to spare they run in the background, in order."""

    def __init__(self, threads: int) -> None:
        self.pool = ThreadPoolExecutor(1) if threads > 1 else None
        self.started: list[Future[Any]] = []

    def do(self, function: Callable[..., Any], *arguments: Any) -> None:
        if self.pool is None:
            function(*arguments)
            return
        while self.started and self.started[0].done():
            self.started.pop(0).result()  # an earlier errand's failure stops the work here
        self.started.append(self.pool.submit(function, *arguments))

    def __enter__(self) -> "BackgroundTasks":
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        if self.pool:
            self.pool.shutdown()
        for errand in [] if failure else self.started:
            errand.result()


def serial_blas() -> threadpool_limits:
    """Hold BLAS to one thread: a threaded sum changes its order, and so its last bits."""
    # Only a loaded library can be limited, and numba would load SciPy's on first use.
    import scipy.linalg.cython_blas  # noqa: F401

    return threadpool_limits(1)
