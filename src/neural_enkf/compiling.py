"""numba's settings for every kernel."""

from collections.abc import Callable
from typing import Any

from numba import njit

REORDERING = {"contract", "reassoc", "nsz", "arcp"}  # fast arithmetic that still heeds NaN and infinity


def kernels(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """A decorator. Its kernels release the GIL, and are cached wherever numba can write."""
    options |= {"nogil": True, "error_model": "numpy"}

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return njit(cache=True, **options)(function)
        except RuntimeError:  # a read-only install with no writable home: compiled in every process
            return njit(**options)(function)

    return decorate
