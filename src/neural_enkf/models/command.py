"""A user's solver. A step is a copy of the member's last folder with the analysis put in, and commands.

A folder that a step starts from is never changed. A finished one appears by a rename, under a name that
stands for all that went into it. So a step that was cut off can be taken again, and none is taken twice.
"""

import hashlib
import os
import shutil
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import count
from pathlib import Path
from threading import Event
from typing import NamedTuple
from uuid import uuid4

import numpy as np
import xarray as xr

from neural_enkf.ensembles.formats import openfoam
from neural_enkf.ensembles.formats.conventions import physical, stale_fluxes
from neural_enkf.ensembles.formats.outputs import copy_writable
from neural_enkf.ensembles.formats.protocol import format_of
from neural_enkf.errors import InputError
from neural_enkf.models.foam_advice import foam_advice
from neural_enkf.models.placeholders import Values, commands_in, filled, names_in
from neural_enkf.models.processes import FILES, Task, environment_with, execute
from neural_enkf.models.protocol import (
    LEEWAY,
    TRUTH,
    Failure,
    Model,
    OnStart,
    State,
    Step,
    judge,
    name_of,
    revalued,
)
from neural_enkf.models.settings import Commands
from neural_enkf.models.slurm import Slurm
from neural_enkf.sensors.tables.probe_files import read_traces, uncovered
from neural_enkf.sensors.tables.table import Table
from neural_enkf.support.atomic import atomic_path, write_text
from neural_enkf.support.extras import MissingLibrary
from neural_enkf.support.randomness import generator


class Workplace(NamedTuple):
    case_folder: Path
    run_folder: Path
    fingerprint: str
    seed: int
    members: int


def read_state(path: Path) -> xr.Dataset:
    with FILES:
        return format_of(path).read(path)


class CommandModel(Model):
    def __init__(self, settings: Commands, place: Workplace, sensors: Table, source: object) -> None:
        super().__init__(place.run_folder / "logs", settings.retries)
        self.settings, self.place, self.sensors, self.stop = settings, place, sensors, Event()
        self.template, self.restart = place.case_folder / settings.template, place.run_folder / "restart"
        if place.run_folder.is_relative_to(self.template.resolve()):
            raise InputError(f"{place.run_folder}: the output must not be inside the template")
        self.slurm = (
            None if settings.slurm is None else Slurm(settings.slurm, place.run_folder / "logs/slurm")
        )
        self.is_remote = bool(self.slurm)
        for key in () if self.slurm else ("start", "advance"):
            for program, *_ in commands_in(getattr(settings, key)):
                plain = os.sep not in program and not names_in(program)
                if plain and not shutil.which(program, path=environment_with({})["PATH"]):
                    raise InputError(f"{source}: model.{key}: the program '{program}' is not on the PATH")

    def prepare(self, first: Step) -> str:
        if self.slurm:
            self.slurm.end_leftovers()
        mark, ours = (
            self.place.run_folder / "logs/fingerprint",
            (self.restart, self.restart.with_name("members")),
        )
        if not mark.exists() and (found := next(filter(Path.exists, ours), None)):
            raise InputError(f"{found}: is not from a run, and would be overwritten; choose another output")
        if self.restart.exists() and mark.read_text() != self.place.fingerprint:
            asides = (self.restart.with_name(f"restart-set-aside-{number}") for number in count(1))
            self.restart.rename(next(aside for aside in asides if not aside.exists()))
        write_text(mark, self.place.fingerprint)
        # Checkpoints are of no use without the folders that they name.
        if not (token := self.restart / "token").exists():
            write_text(token, uuid4().hex)
        return token.read_text()

    def _values(self, step: Step) -> Values:
        number = self.place.members if step.member == TRUTH else step.member
        seed = int(generator(self.place.seed, "solver", step.cycle, number).integers(2**31))
        clock = {"t0": step.start, "t1": step.end, "dt": float(f"{step.end - step.start:.12g}")}
        given: Values = {
            "cycle": step.cycle,
            "member": number,
            "seed": seed,
            "case": str(self.place.case_folder),
        }
        return {**step.parameters, **clock, **given}

    def advance(self, step: Step, state: State | None, on_start: OnStart | None = None) -> State:
        values, digest = (
            self._values(step),
            hashlib.sha256(repr((step._replace(stops=()), state and state.folder)).encode()),
        )
        for name in state.changed if state else ():
            digest.update(state.dataset[name].values.tobytes())  # type: ignore[union-attr]
        target = f"cycle-{step.cycle:04d}-{name_of(step.member)}-{digest.hexdigest()[:12]}"
        file = filled(self.settings.state, values)
        if (self.restart / target).exists():
            return self._kept(read_state(self.restart / target / file), step, target, file)
        if self.stop.is_set():
            raise Failure("was interrupted")

        self.note(step.member, f"== from {step.start} to {step.end}")
        folder = self.restore(step.member, state)
        for name in self.settings.fill:
            text = (self.template / name).read_bytes().decode(errors="surrogateescape")
            (folder / name).write_bytes(filled(text, values).encode(errors="surrogateescape"))
        if not state:
            self._run(self.settings.start, step.member, folder, values)
        if on_start:
            on_start(lambda: read_state(folder / file))
        before, old_traces = _marks(folder / file), self._trace_files(folder, values)
        self._run(self.settings.advance, step.member, folder, values)
        if _marks(folder / file) in (before, []):
            raise Failure(f"it wrote no new {file}")
        try:
            dataset = read_state(folder / file)
            judge(dataset, step)
            if step.stops and self.settings.traces:
                written = sorted(
                    self._trace_files(folder, values) - old_traces, key=lambda mark: (mark[1], mark[0])
                )
                self._keep_traces(
                    [path for path, *_ in written], self.sensors_in(dataset).units, step, target
                )
        except MissingLibrary:
            raise
        except InputError as error:
            raise Failure(str(error)) from error
        folder.rename(self.restart / target)
        return self._kept(dataset, step, target, file)

    def _trace_files(self, folder: Path, values: Values) -> set[tuple[Path, int, int]]:
        paths = folder.glob(filled(self.settings.traces, values)) if self.settings.traces else ()
        return {mark for path in paths for mark in _marks(path)}

    def _keep_traces(self, paths: list[Path], units: list[str], step: Step, target: str) -> None:
        if not paths:
            raise Failure(f"it wrote no new {self.settings.traces}")
        times, values = read_traces(paths, self.sensors, units)
        own = (times >= step.start * (1 - 1e-9)) & (times <= step.end + LEEWAY * (step.end - step.start))
        if cause := uncovered(times[own] if own.any() else times, step.start, step.end):
            raise Failure(f"its traces {cause}")
        with atomic_path(self.restart / f"{target}.npy") as partial:
            np.save(partial, np.c_[times, values][own])

    def _kept(self, dataset: xr.Dataset, step: Step, target: str, file: str) -> State:
        state = State(dataset, folder=target, file=file)
        if not step.stops:
            return state
        if not self.settings.traces:
            last = {str(name): variable.values for name, variable in dataset.variables.items()}
            return replace(
                state, samples=(np.array([step.end]), self.sensors_in(dataset).read_series([last]))
            )
        table = np.load(self.restart / f"{target}.npy")
        return replace(state, samples=(table[:, 0], table[:, 1:]))

    def restore(self, member: int, state: State | None) -> Path:
        """The member's working folder, which has the same path in every cycle."""
        folder = self.place.run_folder / "members" / name_of(member)
        if folder.exists():
            shutil.rmtree(folder)
        copy_writable(self.restart / state.folder if state else self.template, folder)
        if state and state.changed:
            path = folder / state.file
            changes = {name: physical(state.dataset.variables[name]) for name in state.changed}
            variables = revalued(read_state(path), changes)
            with FILES:
                format_of(path).rewrite(path, variables)
            # The solver computes missing fluxes from the velocity.
            if stale := stale_fluxes(state.dataset, state.changed):
                openfoam.remove(path, stale)
        return folder

    def _run(self, text: str, member: int, folder: Path, values: Values) -> None:
        commands = [[filled(word, values) for word in command] for command in commands_in(text)]
        environment = {key: filled(str(value), values) for key, value in self.settings.environment.items()}
        task = Task(commands, folder, self.log(member), environment, self.settings.time_limit)
        if cause := (self.slurm.execute if self.slurm and commands else execute)(task, self.stop):
            raise Failure(cause)

    def advice(self, fault: str, parameter: str = "") -> str:
        return "".join(
            f"\n  {line}" for line in foam_advice(self.template, self.settings.fill, fault, parameter)
        )

    def size_of(self, state: State) -> int:
        return sum(size for *_, size in _marks(self.restart / state.folder))

    def forget(self, states: Iterable[State]) -> None:
        for state in states:
            shutil.rmtree(self.restart / state.folder, ignore_errors=True)
            (self.restart / f"{state.folder}.npy").unlink(missing_ok=True)

    def interrupt(self) -> None:
        self.stop.set()

    def finish(self, states: Mapping[int, State]) -> None:
        """Each member's folder is left with its last analysis, for the user to go on from."""
        for member, state in states.items():
            self.restore(member, state)
        shutil.rmtree(self.restart, ignore_errors=True)


def _marks(state: Path) -> list[tuple[Path, int, int]]:
    files = [path for path in (state, *sorted(state.rglob("*"))) if path.is_file()]
    return [(path, path.stat().st_mtime_ns, path.stat().st_size) for path in files]
