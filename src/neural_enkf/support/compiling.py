"""The settings with which numba compiles every kernel."""

import logging
from collections.abc import Callable
from typing import Any

from numba import njit
from numba.core import event

# The flags of numba's `fastmath` that let it reorder arithmetic, but still heed NaN and infinity.
REORDERING = {"contract", "reassoc", "nsz", "arcp"}


class _CompilingNotice(event.Listener):
    """Explains the wait, once, when numba's cache lacks one of our kernels."""

    is_given = False

    def on_start(self, started: Any) -> None:
        if self.is_given:
            return
        module = started.data["dispatcher"].py_func.__module__
        if module.startswith("neural_enkf."):
            self.is_given = True
            logger = logging.getLogger("neural_enkf")
            logger.info("compiling, which takes some seconds and is needed only once")

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _CompilingNotice())


def kernels(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Return a decorator that compiles a function with numba.

    The compiled kernel releases the GIL, divides by zero as NumPy does, and is cached wherever numba can
    write.

    Args:
        **options: Further options for `numba.njit`, such as `fastmath=REORDERING`.
    """
    options |= {"nogil": True, "error_model": "numpy"}

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return njit(cache=True, **options)(function)
        except RuntimeError:
            # A read-only install with no writable home has no cache, and compiles in every process.
            return njit(**options)(function)

    return decorate
