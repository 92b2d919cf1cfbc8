"""Files that appear whole or not at all."""

import glob
import os
import shutil
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil

NEARLY_FULL = 1_000_000  # bytes


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a path to write to. It replaces `path` only if the block succeeds."""
    prefix = f".{path.name}.partial.{socket.gethostname()}."
    partial = path.with_name(f"{prefix}{os.getpid()}{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        _remove_orphans(path, prefix)
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        partial.replace(path)
    except (OSError, RuntimeError) as error:  # netCDF reports a full disk as an "HDF error"
        cause = getattr(error, "strerror", None) or str(error)
        if path.parent.is_dir() and shutil.disk_usage(path.parent).free < NEARLY_FULL:
            cause = "the disk is full"
        raise OSError(f"{path}: cannot be written: {cause}. Earlier files are unchanged.") from error
    finally:
        if partial.exists():
            partial.unlink()


def write_text(path: Path, text: str) -> None:
    with atomic_path(path) as partial:
        partial.write_text(text, encoding="utf-8")


def _remove_orphans(path: Path, prefix: str) -> None:
    """Remove the partial files of writers that were killed on this host."""
    for orphan in path.parent.glob(f"{glob.escape(prefix)}*"):
        owner = orphan.name.removeprefix(prefix).removesuffix(path.suffix)
        if owner.isdigit() and not psutil.pid_exists(int(owner)):
            orphan.unlink(missing_ok=True)
