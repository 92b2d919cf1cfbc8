"""Find and open the files of an OpenFOAM case.

A case has a folder for each time that was written. A *decomposed* case, which was run in parallel, has
these inside a folder for each processor: processor0, processor1, and so on.
"""

import gzip
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from neural_enkf.ensembles.formats import foam_text
from neural_enkf.ensembles.formats.layouts import RECIPE
from neural_enkf.errors import InputError
from neural_enkf.support.extras import require

TIME_NAME = re.compile(r"[-+]?\d+\.?\d*(e[-+]?\d+)?")
PROCESSOR_NAME = re.compile(r"processor\d+")
MOST_CAUSE_CHARACTERS = 200  # a parser's message may quote a whole list


def time_folders(folder: Path) -> dict[float, Path]:
    """Return the folders of a case or a processor that are named after a time, by that time."""
    times = {}
    for path in folder.iterdir():
        if path.is_dir() and TIME_NAME.fullmatch(path.name):
            times[float(path.name)] = path
    return times


def latest(case: Path) -> tuple[float, list[Path]]:
    """Return a case's latest time, and that time's folders: the case's own, or one for each processor."""
    processors = [path for path in case.iterdir() if PROCESSOR_NAME.fullmatch(path.name)]
    processors.sort(key=lambda path: int(path.name.removeprefix("processor")))
    whole_times = time_folders(case)
    times_by_processor = {processor: time_folders(processor) for processor in processors}
    decomposed_times: set[float] = set()
    for times in times_by_processor.values():
        decomposed_times.update(times)
    time = max([*whole_times, *decomposed_times], default=None)

    _refuse_collated(case, time)
    if time is None or not (case / "constant").is_dir():
        raise InputError(
            f"{case}: is a folder, but no OpenFOAM case: it needs constant/ and a time's folder. "
            f"For another layout, {RECIPE}"
        )
    if time not in decomposed_times:
        return time, [whole_times[time]]

    for processor, times in times_by_processor.items():
        if time not in times:
            raise InputError(f"{processor}: lacks the time {time:g}, which another processor has")
    if time in whole_times:  # whichever were left alone, a restart from it would lose the analysis
        raise InputError(
            f"{case}: has the time {time:g} both whole and decomposed; "
            "remove the one that is not restarted from"
        )
    return time, [times[time] for times in times_by_processor.values()]


def _refuse_collated(case: Path, readable_time: float | None) -> None:
    """Refuse a case whose latest time is only in collated files, which all processors write together."""
    for collated in case.glob("processors[0-9]*"):
        if readable_time is None or any(time > readable_time for time in time_folders(collated)):
            raise InputError(
                f"{case}: collated files cannot be read; run reconstructPar, or write them uncollated"
            )


def plain_or_zipped(path: Path) -> Path:
    """Return `path`, or the same with .gz added if only that exists."""
    zipped = path.with_name(path.name + ".gz")
    if zipped.exists() and not path.exists():
        return zipped
    return path


def read_content(path: Path) -> bytes:
    """Return a file's bytes, unzipped.

    Raises:
        ValueError: An ASCII list is damaged. That is found here, as foamlib would backtrack for hours.
    """
    content = path.read_bytes()
    if path.suffix == ".gz":
        content = gzip.decompress(content)
    if not foam_text.is_binary(content):
        foam_text.check_ascii_lists(content)
    return content


def write_content(path: Path, content: bytes) -> None:
    """Write `content` to the file at `path`, zipped if its name ends in .gz."""
    if path.suffix == ".gz":
        content = gzip.compress(content, mtime=0)  # without a date, equal contents give equal files
    path.write_bytes(content)


@contextmanager
def parsing(path: Path) -> Iterator[Any]:
    """Yield the foamlib module, and turn a failure in the block into an InputError that names `path`."""
    foamlib = require("foamlib", "foamlib", path)
    try:
        yield foamlib
    except InputError:
        raise
    except (OSError, EOFError, ValueError, KeyError, TypeError, IndexError) as error:
        first_line = str(error).split("\n")[0]
        cause = getattr(error, "strerror", None) or first_line[:MOST_CAUSE_CHARACTERS]
        raise InputError(f"{path}: cannot be read ({cause}); it is truncated or damaged") from error
