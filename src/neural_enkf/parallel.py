"""Parallel work whose bits do not depend on the number of threads."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from threadpoolctl import threadpool_limits

Item = TypeVar("Item")
Result = TypeVar("Result")


def thread_map(function: Callable[[Item], Result], items: Iterable[Item], threads: int) -> list[Result]:
    if threads == 1:
        return [function(item) for item in items]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(function, items))


def serial_blas() -> threadpool_limits:
    """Hold BLAS to one thread: a threaded sum changes its order, and so its last bits."""
    # Only a loaded library can be limited, and numba would load SciPy's on first use.
    import scipy.linalg.cython_blas  # noqa: F401

    return threadpool_limits(1)
