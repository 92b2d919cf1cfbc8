"""What the commands share: log lines, the progress bar and the exit status."""

import gc
import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from neural_enkf.errors import DivergenceError, InputError

EXIT_FAILURE = 1
EXIT_BAD_INPUT = 2
EXIT_INTERRUPTED = 130

# These make garbage collections rare: a full one walks all of torch's objects, and stops every thread.
COLLECTION_THRESHOLDS = (50_000, 20, 1000)
BAR_WIDTH = 20  # characters


class _StderrHandler(logging.Handler):
    """Prints each log record as one plain line."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        # stderr is looked up each time, because the progress bar replaces it while it is drawn.
        print(prefix + record.getMessage(), file=sys.stderr, flush=True)


def _is_ctrl_c(error: BaseException | None) -> bool:
    """Return whether Ctrl-C caused the error. In a numba kernel, it becomes the cause of a SystemError."""
    while isinstance(error, SystemError):
        error = error.__cause__
    return isinstance(error, KeyboardInterrupt)


@contextmanager
def log_lines() -> Iterator[None]:
    """Show the package's log during the block, unless the caller has set logging up."""
    logger = logging.getLogger("neural_enkf")
    handler = _StderrHandler()
    earlier_level = logger.level
    if not logger.hasHandlers():
        logger.addHandler(handler)
        if earlier_level == logging.NOTSET:
            logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(earlier_level)


class _WarningsHandler(logging.Handler):
    """Keeps the text of each warning, once."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.texts: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        if text not in self.texts:
            self.texts.append(text)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Silence the package's log during the block, and yield the list to which its warnings are added."""
    logger = logging.getLogger("neural_enkf")
    earlier = (logger.handlers, logger.propagate, logger.level)
    handler = _WarningsHandler()
    logger.handlers = [handler]
    logger.propagate = False
    logger.setLevel(logging.WARNING)
    try:
        yield handler.texts
    finally:
        logger.handlers, logger.propagate, level = earlier
        logger.setLevel(level)


@contextmanager
def command() -> Iterator[None]:
    """Run the body of a command: show its log, and turn expected failures into a message and an exit.

    The exit status is 2 on bad input, 130 on Ctrl-C, and 1 on any other failure that needs no traceback.
    """
    logger = logging.getLogger("neural_enkf")
    handler = _StderrHandler()
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    gc.set_threshold(*COLLECTION_THRESHOLDS)
    gc.freeze()
    try:
        yield
    except (InputError, DivergenceError, OSError, MemoryError) as error:
        message = str(error) or "out of memory"
        print(f"error: {message}", file=sys.stderr)
        status = EXIT_BAD_INPUT if isinstance(error, InputError) else EXIT_FAILURE
        raise SystemExit(status) from None
    except (KeyboardInterrupt, SystemError) as error:
        if not _is_ctrl_c(error):
            raise
        print("interrupted", file=sys.stderr)
        raise SystemExit(EXIT_INTERRUPTED) from None
    finally:
        logger.removeHandler(handler)
        gc.freeze()  # or Python spends a second at exit on collecting torch's objects


@contextmanager
def progress_bar() -> Iterator[Callable[[float, str], None] | None]:
    """Draw a progress bar on the terminal during the block.

    Yields:
        A function that takes the share of the work that is done, from 0 to 1, and the text beside the
        bar. If stderr is no terminal, as in a log file, there is no bar and None is yielded.
    """
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn

    bar = BarColumn(BAR_WIDTH)
    text = TextColumn("{task.description}", markup=False)
    with Progress(bar, text, console=Console(stderr=True), transient=True) as progress:
        task = progress.add_task("", total=1)

        def show(share: float, line: str) -> None:
            progress.update(task, completed=share, description=line)

        yield show
