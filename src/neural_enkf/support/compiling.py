"""numba's settings for every kernel."""

import logging
from collections.abc import Callable
from typing import Any

from numba import njit
from numba.core import event

REORDERING = {"contract", "reassoc", "nsz", "arcp"}  # fast arithmetic that still heeds NaN and infinity


class _Notice(event.Listener):
    """numba compiles only what its cache lacks."""

    is_given = False

    def on_start(self, started: Any) -> None:
        if not self.is_given and started.data["dispatcher"].py_func.__module__.startswith("neural_enkf."):
            self.is_given = True
            logging.getLogger("neural_enkf").info(
                "compiling, which takes some seconds and is needed only once"
            )

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Notice())


def kernels(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """A decorator. Its kernels release the GIL, and are cached wherever numba can write."""
    options |= {"nogil": True, "error_model": "numpy"}

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return njit(cache=True, **options)(function)
        except RuntimeError:  # a read-only install with no writable home: compiled in every process
            return njit(**options)(function)

    return decorate
