"""Imports that take seconds."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def slow_import() -> Iterator[None]:
    """Spare an import the garbage collector, and let working threads take the GIL promptly."""
    collecting, interval, modules = gc.isenabled(), sys.getswitchinterval(), len(sys.modules)
    gc.disable()
    sys.setswitchinterval(1e-4)
    try:
        yield
    finally:
        sys.setswitchinterval(interval)
        # Our commands freeze what they have loaded. A user's program is not made to.
        if len(sys.modules) > modules and gc.get_freeze_count():
            gc.freeze()
        if collecting:
            gc.enable()
