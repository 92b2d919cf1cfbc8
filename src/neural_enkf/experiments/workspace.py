"""The members' folders and analyses that a run with the user's solver needs in order to go on."""

import shutil
from collections.abc import Mapping
from functools import partial
from itertools import count
from pathlib import Path

import numpy as np

from neural_enkf.errors import InputError
from neural_enkf.files.atomic import atomic_path, write_text
from neural_enkf.models.solver import Saved


class Workspace:
    def __init__(self, run_folder: Path, fingerprint: str) -> None:
        self.folder, self.fingerprint = run_folder / "restart", fingerprint
        self.members, self.mark = run_folder / "members", run_folder / "logs/fingerprint"

    def of(self, cycle: int, name: str = "") -> Path:
        return self.folder / f"cycle-{cycle:04d}" / name

    def open(self, done: int) -> int:
        """The number of cycles that need not be run again."""
        if not self.mark.exists() and (found := next(filter(Path.exists, (self.folder, self.members)), None)):
            raise InputError(f"{found}: is not from a run, and would be overwritten; choose another output")
        is_ours = self.mark.exists() and self.mark.read_text() == self.fingerprint
        usable = is_ours and (
            self.of(done).exists() if done else set(self.folder.glob("cycle-*")) <= {self.of(1)}
        )
        if not usable and self.folder.exists():
            asides = (self.folder.with_name(f"restart-set-aside-{number}") for number in count(1))
            self.folder.rename(next(aside for aside in asides if not aside.exists()))
        write_text(self.mark, self.fingerprint)
        return done if usable else 0

    def save_analysis(self, cycle: int, name: str, changes: Mapping[str, np.ndarray]) -> None:
        with atomic_path(self.of(cycle, f"{name}.npz")) as partial_file:
            np.savez(partial_file, *changes.values(), names=np.array(list(changes), str))

    def saved(self, cycle: int, name: str, state: str, analysed: bool) -> Saved:
        analysis = partial(_load, self.of(cycle, f"{name}.npz"))
        return Saved(self.of(cycle, name), state, analysis if analysed else dict)

    def forget(self, cycle: int) -> None:
        shutil.rmtree(self.of(cycle), ignore_errors=True)

    def clear(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)


def _load(path: Path) -> dict[str, np.ndarray]:
    with np.load(path) as saved:
        return {name: saved[f"arr_{index}"] for index, name in enumerate(saved["names"].tolist())}
