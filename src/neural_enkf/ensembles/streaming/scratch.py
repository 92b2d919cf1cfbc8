"""A folder of flat arrays, each of which lasts as long as something in this process refers to it."""

import errno
import os
import shutil
import socket
import tempfile
import uuid
import weakref
from pathlib import Path
from typing import Any

import numpy as np
import psutil


class Scratch:
    """A copy in another process can use the folder, and does not remove it."""

    def __init__(self, parent: Path) -> None:
        self.parent, prefix = parent, f".neural-enkf-scratch.{socket.gethostname()}."
        try:
            parent.mkdir(parents=True, exist_ok=True)
            for orphan in parent.iterdir():  # of processes that were killed on this host
                owner = orphan.name.removeprefix(prefix).partition(".")[0]
                if orphan.name.startswith(prefix) and owner.isdigit() and not psutil.pid_exists(int(owner)):
                    shutil.rmtree(orphan, ignore_errors=True)
            self.folder = Path(tempfile.mkdtemp(prefix=f"{prefix}{os.getpid()}.", dir=parent)).absolute()
        except OSError as error:
            raise self.failure(error) from error
        weakref.finalize(self, shutil.rmtree, self.folder, ignore_errors=True)

    def remove(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)

    def failure(self, error: OSError) -> OSError:
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        cause = "is full" if is_full else f"cannot be written: {error.strerror}"
        return OSError(
            f"{self.parent}: the scratch disk {cause}. Your files are unchanged; "
            "make room, or name another folder with --scratch"
        )

    def write(self, name: str, values: np.ndarray, start: int = 0) -> None:
        """Not through a memory map, which a full disk would end with a signal."""
        try:
            with os.fdopen(os.open(self.folder / name, os.O_WRONLY | os.O_CREAT, 0o600), "wb") as file:
                file.seek(start * values.itemsize)
                file.write(np.ascontiguousarray(values).data)
        except OSError as error:
            raise self.failure(error) from error

    def saved(self, values: np.ndarray) -> str:
        """Under a new name, so that a task which is run twice spoils nothing."""
        self.write(name := uuid.uuid4().hex, values)
        return name


class Row:
    def __init__(self, scratch: Scratch, name: str | None = None) -> None:
        self.scratch, self.name = scratch, name or uuid.uuid4().hex
        weakref.finalize(self, self.path.unlink, missing_ok=True)

    @property
    def path(self) -> Path:
        return self.scratch.folder / self.name

    def read(self, into: np.ndarray, start: int) -> None:
        with self.path.open("rb") as file:
            file.seek(start * into.itemsize)
            if file.readinto(into.data) != into.nbytes:
                raise OSError(f"{self.path}: the scratch file was cut short while it was in use")

    def take(self, dtype: np.dtype, key: Any) -> np.ndarray:
        return np.array(np.memmap(self.path, dtype, "r")[key])
