"""Write files so that they appear whole or not at all."""

import glob
import os
import shutil
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil

NEARLY_FULL_BYTES = 1_000_000  # with less free space than this, a failed write is blamed on a full disk


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a hidden path to write to, which replaces `path` only if the block succeeds.

    Raises:
        OSError: The file could not be written. The message names `path` and the cause.
    """
    prefix = f".{path.name}.partial.{socket.gethostname()}."
    partial = path.with_name(f"{prefix}{os.getpid()}{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        _remove_orphans(path, prefix)
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        partial.replace(path)
    except (OSError, RuntimeError) as error:
        cause = _cause_of_failure(error, path.parent)
        raise OSError(f"{path}: cannot be written: {cause}. Earlier files are unchanged.") from error
    finally:
        if partial.exists():
            partial.unlink()


def write_text(path: Path, text: str) -> None:
    """Write `text` to `path` as UTF-8, whole or not at all."""
    with atomic_path(path) as partial:
        partial.write_text(text, encoding="utf-8")


def _cause_of_failure(error: Exception, folder: Path) -> str:
    """Say why a write into `folder` failed."""
    # netCDF reports a full disk as an "HDF error", so the disk itself is asked.
    if folder.is_dir() and shutil.disk_usage(folder).free < NEARLY_FULL_BYTES:
        return "the disk is full"
    return getattr(error, "strerror", None) or str(error)


def _remove_orphans(path: Path, prefix: str) -> None:
    """Remove the partial files of writers that were killed on this host."""
    for partial in path.parent.glob(f"{glob.escape(prefix)}*"):
        process_id = partial.name.removeprefix(prefix).removesuffix(path.suffix)
        if process_id.isdigit() and not psutil.pid_exists(int(process_id)):
            partial.unlink(missing_ok=True)
