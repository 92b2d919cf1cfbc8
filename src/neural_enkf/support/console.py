"""What the commands share: log lines, the progress bar and the exit status."""

import gc
import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from neural_enkf.errors import DivergenceError, InputError


class _Lines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # Looks up stderr each time, because the progress bar replaces it while it is drawn.
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stderr, flush=True)


def _is_ctrl_c(error: BaseException | None) -> bool:
    """One that arrives inside a numba kernel comes out as the cause of a SystemError."""
    while isinstance(error, SystemError):
        error = error.__cause__
    return isinstance(error, KeyboardInterrupt)


@contextmanager
def log_lines() -> Iterator[None]:
    """Show the package's log, unless the caller has set logging up."""
    logger, lines = logging.getLogger("neural_enkf"), _Lines()
    level = logger.level
    if not logger.hasHandlers():
        logger.addHandler(lines)
        logger.setLevel(level or logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(lines)
        logger.setLevel(level)


@contextmanager
def command() -> Iterator[None]:
    """Exit with 2 on bad input, 130 on Ctrl-C, and 1 on a failure that needs no traceback."""
    logger, lines = logging.getLogger("neural_enkf"), _Lines()
    logger.addHandler(lines)
    logger.setLevel(logging.INFO)
    gc.set_threshold(
        50_000, 20, 1000
    )  # a full collection walks all of torch's objects, and stops every thread
    gc.freeze()
    try:
        yield
    except (InputError, DivergenceError, OSError, MemoryError) as error:
        print(f"error: {str(error) or 'out of memory'}", file=sys.stderr)
        raise SystemExit(2 if isinstance(error, InputError) else 1) from None
    except (KeyboardInterrupt, SystemError) as error:
        if not _is_ctrl_c(error):
            raise
        print("interrupted", file=sys.stderr)
        raise SystemExit(130) from None
    finally:
        logger.removeHandler(lines)
        gc.freeze()  # or Python spends a second at exit on collecting torch's objects


@contextmanager
def progress_bar() -> Iterator[Callable[[float, str], None] | None]:
    """Yields the function that sets the bar's share and its line. In a log, there is no bar."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn

    columns = BarColumn(20), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=Console(stderr=True), transient=True) as progress:
        task = progress.add_task("", total=1)
        yield lambda share, line: progress.update(task, completed=share, description=line)
