"""Soften the cost of imports that take seconds, such as torch's."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager

SWITCH_SECONDS = 1e-4  # how long an import may keep the GIL from a thread that waits for it


@contextmanager
def slow_import() -> Iterator[None]:
    """Spare the imports in the block the garbage collector, and let working threads take the GIL promptly."""
    was_collecting = gc.isenabled()
    earlier_interval = sys.getswitchinterval()
    earlier_module_count = len(sys.modules)
    gc.disable()
    sys.setswitchinterval(SWITCH_SECONDS)
    try:
        yield
    finally:
        sys.setswitchinterval(earlier_interval)
        has_imported = len(sys.modules) > earlier_module_count
        # Our commands freeze what they have loaded. A user's program, which has frozen nothing, is left so.
        if has_imported and gc.get_freeze_count() > 0:
            gc.freeze()
        if was_collecting:
            gc.enable()
