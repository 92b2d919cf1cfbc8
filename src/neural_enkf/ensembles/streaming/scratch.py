"""A temporary folder of flat arrays, each of which lasts as long as this process refers to it."""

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
    """A hidden folder for temporary arrays, which is removed when this object is collected.

    A pickled copy in another process can use the folder, and does not remove it.

    Attributes:
        parent: The folder that the user chose, which messages name.
        folder: The absolute path of the hidden folder inside it.
    """

    def __init__(self, parent: Path) -> None:
        self.parent = parent
        prefix = f".neural-enkf-scratch.{socket.gethostname()}."
        try:
            parent.mkdir(parents=True, exist_ok=True)
            _remove_orphans(parent, prefix)
            folder = tempfile.mkdtemp(prefix=f"{prefix}{os.getpid()}.", dir=parent)
            self.folder = Path(folder).absolute()
        except OSError as error:
            raise self._explained(error) from error
        weakref.finalize(self, shutil.rmtree, self.folder, ignore_errors=True)

    def remove(self) -> None:
        """Remove the folder and all of its files at once."""
        shutil.rmtree(self.folder, ignore_errors=True)

    def write(self, name: str, values: np.ndarray, start: int = 0) -> None:
        """Write `values` into the file `name`, from its value number `start` on, and keep the rest of it."""
        # A memory map would not do, because a full disk would then end the process with a signal.
        try:
            descriptor = os.open(self.folder / name, os.O_WRONLY | os.O_CREAT, 0o600)
            with os.fdopen(descriptor, "wb") as file:
                file.seek(start * values.itemsize)
                file.write(np.ascontiguousarray(values).data)
        except OSError as error:
            raise self._explained(error) from error

    def write_new(self, values: np.ndarray) -> str:
        """Write `values` to a new file and return its name. Thus a task that is run twice spoils nothing."""
        name = uuid.uuid4().hex
        self.write(name, values)
        return name

    def _explained(self, error: OSError) -> OSError:
        """Return an error that tells the user what to do about a failed write."""
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        cause = "is full" if is_full else f"cannot be written: {error.strerror}"
        return OSError(
            f"{self.parent}: the scratch disk {cause}. Your files are unchanged; "
            "make room, or name another folder with --scratch"
        )


def _remove_orphans(parent: Path, prefix: str) -> None:
    """Remove the scratch folders of processes that were killed on this host."""
    for folder in parent.iterdir():
        if not folder.name.startswith(prefix):
            continue
        process_id, _, _ = folder.name.removeprefix(prefix).partition(".")
        if process_id.isdigit() and not psutil.pid_exists(int(process_id)):
            shutil.rmtree(folder, ignore_errors=True)


class ScratchFile:
    """One flat array in a scratch folder. The file is deleted when this object is collected.

    Attributes:
        scratch: The folder, which this reference keeps alive.
        name: The file's name. If none is given a new one is made up, and the first write creates the file.
    """

    def __init__(self, scratch: Scratch, name: str | None = None) -> None:
        self.scratch = scratch
        self.name = name or uuid.uuid4().hex
        weakref.finalize(self, self.path.unlink, missing_ok=True)

    @property
    def path(self) -> Path:
        """The absolute path of the file."""
        return self.scratch.folder / self.name

    def read(self, into: np.ndarray, start: int) -> None:
        """Fill the array `into` with consecutive values, from the file's value number `start` on."""
        with self.path.open("rb") as file:
            file.seek(start * into.itemsize)
            bytes_read = file.readinto(into.data)
        if bytes_read != into.nbytes:
            raise OSError(f"{self.path}: the scratch file was cut short while it was in use")

    def take(self, dtype: np.dtype, key: Any) -> np.ndarray:
        """Return a copy of the values, of this `dtype`, that the NumPy index `key` selects."""
        values = np.memmap(self.path, dtype, "r")
        return np.array(values[key])
