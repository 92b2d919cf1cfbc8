"""A checkpoint per cycle, so that an interrupted run resumes."""

import logging
import shutil
from contextlib import suppress
from itertools import count
from pathlib import Path

import numpy as np

from neural_enkf.experiments.cycle import Record
from neural_enkf.files.atomic import atomic_path

log = logging.getLogger(__name__)


class Checkpoints:
    def __init__(self, run_folder: Path, fingerprint: str) -> None:
        self.folder = run_folder / "checkpoints"
        self.fingerprint = fingerprint

    def _path(self, cycle: int) -> Path:
        return self.folder / f"cycle-{cycle:04d}.npz"

    def _label(self, cycle: int) -> str:
        return f"{self.fingerprint} {cycle}"

    def save(self, cycle: int, record: Record) -> None:
        with atomic_path(self._path(cycle)) as partial:
            np.savez(partial, label=self._label(cycle), allow_pickle=False, **record)

    def read(self, cycle: int) -> Record:
        with self._path(cycle).open("rb") as file:
            return dict(np.load(file))  # the archive's checksums are verified as it is read

    def usable(self) -> int:
        """The number of first cycles, up to the first that is missing or cannot be used."""
        done = 0
        while (path := self._path(done + 1)).exists():
            try:
                label = str(self.read(done + 1)["label"])
            except Exception:  # damage can surface as almost any error of zipfile's or numpy's
                self._set_aside(path, "is damaged")
                break
            if label != self._label(done + 1):
                self._set_aside(path, "comes from other settings or other code")
                break
            done += 1
        return done

    def _set_aside(self, first: Path, cause: str) -> None:
        folders = (self.folder.with_name(f"checkpoints-set-aside-{n}") for n in count(1))
        aside = next(folder for folder in folders if not folder.exists())
        aside.mkdir()
        for path in sorted(self.folder.glob("cycle-*.npz")):
            if path.name >= first.name:
                shutil.move(path, aside)
        log.warning("%s %s; it and any later checkpoints are set aside in %s", first, cause, aside)

    def clear(self) -> None:
        """Remove what runs wrote, and nothing else that the folder may hold."""
        for path in [*self.folder.glob("cycle-*.npz"), *self.folder.glob(".cycle-*.npz")]:
            path.unlink(missing_ok=True)
        with suppress(OSError):
            self.folder.rmdir()
