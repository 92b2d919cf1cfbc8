"""One member's step: a copy of its last folder, with the analysis put in, and the commands run there.

A folder that a step starts from is never changed, and a finished one appears by a rename. So a step
that was cut off at any moment can be taken again.
"""

import shutil
from collections.abc import Callable, Mapping
from pathlib import Path
from threading import Event
from typing import NamedTuple

import numpy as np
import xarray as xr

from neural_enkf.errors import InputError
from neural_enkf.files.conventions import with_values
from neural_enkf.files.extras import MissingLibrary
from neural_enkf.files.formats import format_of
from neural_enkf.files.outputs import copy_writable
from neural_enkf.models.placeholders import Values, commands_in, filled
from neural_enkf.models.processes import FILES, Task, execute
from neural_enkf.models.settings import Model
from neural_enkf.models.slurm import Slurm


class Saved(NamedTuple):
    """A member after a step."""

    folder: Path
    state: str
    analysis: Callable[[], Mapping[str, np.ndarray]] = dict


class Solver:
    def __init__(self, model: Model, case_folder: Path, run_folder: Path) -> None:
        self.model, self.template, self.run_folder = model, case_folder / model.template, run_folder
        self.stop = Event()
        self.slurm = None if model.slurm is None else Slurm(model.slurm, run_folder / "logs/slurm")

    def log(self, name: str) -> Path:
        return self.run_folder / "logs" / f"{name}.log"

    def read(self, path: Path) -> xr.Dataset:
        with FILES:
            return format_of(path).read(path)

    def restore(self, name: str, saved: Saved | None) -> Path:
        """The member's working folder, which has the same path in every cycle."""
        folder = self.run_folder / "members" / name
        if folder.exists():
            shutil.rmtree(folder)
        copy_writable(saved.folder if saved else self.template, folder)
        if saved and (analysis := saved.analysis()):
            path = folder / saved.state
            old = self.read(path).variables
            changes = {
                key: with_values(old[key], new.reshape(old[key].shape)) for key, new in analysis.items()
            }
            with FILES:
                format_of(path).rewrite(path, changes)
        return folder

    def step(
        self,
        name: str,
        saved: Saved | None,
        values: Values,
        target: Path,
        judge: Callable[[xr.Dataset], str | None],
        started: Callable[[Path], None] | None = None,
    ) -> xr.Dataset | str:
        """The new state, whose folder is then `target`; or why every try failed.

        `judge` says what is wrong with a state. `started` is shown the state after the start.
        """
        state = filled(self.model.state, values)
        if target.exists():
            return self.read(target / state)
        self.log(name).parent.mkdir(parents=True, exist_ok=True)
        for attempt in range(1 + self.model.retries):
            self._note(
                name, f"== from {values['t0']} to {values['t1']}" + f", try {attempt + 1}" * bool(attempt)
            )
            folder = self.restore(name, saved)
            outcome = self._attempt(name, folder, saved is None, values, started)
            if not isinstance(outcome, str) and (cause := judge(outcome)):
                outcome = cause
            if not isinstance(outcome, str):
                target.parent.mkdir(parents=True, exist_ok=True)
                folder.rename(target)
                break
            self._note(name, f"== failed: {outcome}")
            if self.stop.is_set():
                break
        return outcome

    def _note(self, name: str, line: str) -> None:
        with self.log(name).open("a") as log:
            print(line, file=log)

    def _attempt(
        self, name: str, folder: Path, first: bool, values: Values, started: Callable[[Path], None] | None
    ) -> xr.Dataset | str:
        for file in self.model.fill:
            text = (self.template / file).read_bytes().decode(errors="surrogateescape")
            (folder / file).write_bytes(filled(text, values).encode(errors="surrogateescape"))
        state = folder / filled(self.model.state, values)
        if first and (cause := self._run(self.model.start, name, folder, values)):
            return cause
        if first and started:
            started(state)
        before = _marks(state)
        if cause := self._run(self.model.advance, name, folder, values):
            return cause
        if _marks(state) in (before, []):
            return f"it wrote no new {filled(self.model.state, values)}"
        try:
            return self.read(state)
        except MissingLibrary:
            raise
        except InputError as error:
            return str(error)

    def _run(self, text: str, name: str, folder: Path, values: Values) -> str | None:
        commands = [[filled(word, values) for word in command] for command in commands_in(text)]
        environment = {key: filled(str(value), values) for key, value in self.model.environment.items()}
        task = Task(commands, folder, self.log(name), environment, self.model.time_limit)
        return (self.slurm.execute if self.slurm and commands else execute)(task, self.stop)


def _marks(state: Path) -> list[tuple[Path, int, int]]:
    files = [path for path in (state, *sorted(state.rglob("*"))) if path.is_file()]
    return [(path, path.stat().st_mtime_ns, path.stat().st_size) for path in files]
