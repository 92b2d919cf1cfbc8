"""A user's solver. A step is a copy of the member's last folder with the analysis put in, and commands.

A folder that a step starts from is never changed. A finished one appears by a rename, under a name that
stands for all that went into it. So a step that was cut off can be taken again, and none is taken twice.

Within the run's folder, members/ has the folders in which the commands run, and restart/ the finished ones.
"""

import hashlib
import os
import shutil
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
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
from neural_enkf.models.processes import FILE_LOCK, Task, environment_with, execute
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
from neural_enkf.sensors.places import UncertainPlaces
from neural_enkf.sensors.tables.probe_files import read_traces, why_not_covered
from neural_enkf.sensors.tables.table import Table
from neural_enkf.support.atomic import atomic_path, write_text
from neural_enkf.support.extras import MissingLibrary
from neural_enkf.support.randomness import generator

SEED_LIMIT = 2**31  # so that a solver's seed fits a signed integer of 32 bits
TIME_ROUNDING = 1e-9  # the share by which a solver may have rounded down the time at which a step starts


class Workplace(NamedTuple):
    """What a solver's model needs to know of its run.

    Attributes:
        case_folder: The folder from which the template's path starts.
        run_folder: The run's folder, as an absolute path.
        fingerprint: The run's fingerprint, which tells its restart files from those of another run.
        seed: The run's seed, from which the solver's own seeds are drawn.
        members: The size of the ensemble, which is also the number that the true run goes by.
    """

    case_folder: Path
    run_folder: Path
    fingerprint: str
    seed: int
    members: int


class FileVersion(NamedTuple):
    """A file as it is at one moment, to tell whether a command has written it since."""

    modified: int  # in nanoseconds; it comes first, so that versions sort by their age
    path: Path
    size: int


def read_state(path: Path) -> xr.Dataset:
    """Read a member's state from a file or folder of any format. Any thread may call this."""
    with FILE_LOCK:
        return format_of(path).read(path)


class CommandModel(Model):
    """Advances each member by running the user's commands in a folder of its own.

    Args:
        settings: The commands and their files.
        workplace: The run's folders, and what else the model needs to know of it.
        sensors: The table of the sensors, whose names head the columns of the solver's traces.
        source: What messages call the case.
    """

    def __init__(self, settings: Commands, workplace: Workplace, sensors: Table, source: object) -> None:
        super().__init__(workplace.run_folder / "logs", settings.retries)
        self.settings = settings
        self.workplace = workplace
        self.sensors = sensors
        self.stop = Event()
        self.template = workplace.case_folder / settings.template
        self.members_folder = workplace.run_folder / "members"
        self.restart_folder = workplace.run_folder / "restart"
        if workplace.run_folder.is_relative_to(self.template.resolve()):
            raise InputError(f"{workplace.run_folder}: the output must not be inside the template")

        self.is_remote = settings.is_remote
        self.slurm: Slurm | None = None
        if settings.slurm is None:
            _require_programs(settings, source)  # a cluster's nodes may have programs that we lack
        else:
            self.slurm = Slurm(settings.slurm, workplace.run_folder / "logs/slurm")

    @cached_property
    def places(self) -> UncertainPlaces:
        """The sensors' uncertain places, which are placeholders too."""
        return UncertainPlaces(self.sensors)

    def prepare(self, first: Step) -> str:
        """Claim the run's folder, and return a token that lasts as long as the restart files do."""
        if self.slurm:
            self.slurm.cancel_earlier_jobs()

        fingerprint_file = self.workplace.run_folder / "logs/fingerprint"
        if not fingerprint_file.exists():
            self._refuse_foreign_folders()
        if self.restart_folder.exists() and fingerprint_file.read_text() != self.workplace.fingerprint:
            self._set_restart_files_aside()
        write_text(fingerprint_file, self.workplace.fingerprint)

        # Checkpoints are of no use without the folders that they name.
        token_file = self.restart_folder / "token"
        if not token_file.exists():
            write_text(token_file, uuid4().hex)
        return token_file.read_text()

    def _refuse_foreign_folders(self) -> None:
        for folder in (self.restart_folder, self.members_folder):
            if folder.exists():
                raise InputError(
                    f"{folder}: is not from a run, and would be overwritten; choose another output"
                )

    def _set_restart_files_aside(self) -> None:
        run_folder = self.workplace.run_folder
        number = 1
        while (run_folder / f"restart-set-aside-{number}").exists():
            number += 1
        self.restart_folder.rename(run_folder / f"restart-set-aside-{number}")

    def advance(self, step: Step, state: State | None, on_start: OnStart | None = None) -> State:
        values = self._placeholder_values(step)
        state_file = filled(self.settings.state, values)
        finished = self.restart_folder / _name_of_step(step, state)
        if finished.exists():
            return self._finished_state(read_state(finished / state_file), step, finished, state_file)
        if self.stop.is_set():
            raise Failure("was interrupted")

        self.note(step.member, f"== from {step.start} to {step.end}")
        folder = self.restore(step.member, state)
        self._fill_files(folder, values)
        if state is None:
            self._run(self.settings.start, step.member, folder, values)
        if on_start:
            on_start(lambda: read_state(folder / state_file))

        old_state = _versions_of_files(folder / state_file)
        old_traces = self._trace_files(folder, values)
        self._run(self.settings.advance, step.member, folder, values)
        new_state = _versions_of_files(folder / state_file)
        if not new_state or new_state == old_state:
            raise Failure(f"it wrote no new {state_file}")

        try:
            dataset = read_state(folder / state_file)
            judge(dataset, step)
            if step.stops and self.settings.traces:
                new_traces = self._trace_files(folder, values) - old_traces
                self._save_traces(new_traces, dataset, step, _traces_file(finished))
        except MissingLibrary:  # no member is to blame for that
            raise
        except InputError as error:
            raise Failure(str(error)) from error
        folder.rename(finished)
        return self._finished_state(dataset, step, finished, state_file)

    def _placeholder_values(self, step: Step) -> Values:
        number = self.workplace.members if step.member == TRUTH else step.member
        random = generator(self.workplace.seed, "solver", step.cycle, number)
        return {
            **{name: listed for name, (listed, _) in self.places.priors.items()},
            **dict(step.places),
            **step.parameters,
            "t0": step.start,
            "t1": step.end,
            "dt": float(f"{step.end - step.start:.12g}"),  # without the subtraction's rounding error
            "cycle": step.cycle,
            "member": number,
            "seed": int(random.integers(SEED_LIMIT)),
            "case": str(self.workplace.case_folder),
        }

    def restore(self, member: int, state: State | None) -> Path:
        """Set up a member's working folder, and return its path, which is the same in every cycle.

        Args:
            member: The member's number.
            state: The state to put into the folder. With None, the folder is a copy of the template.
        """
        folder = self.members_folder / name_of(member)
        if folder.exists():
            shutil.rmtree(folder)
        if state is None:
            copy_writable(self.template, folder)
            return folder

        copy_writable(self.restart_folder / state.folder, folder)
        if state.changed:
            _write_changes(state, folder / state.file)
        return folder

    def _fill_files(self, folder: Path, values: Values) -> None:
        """Copy the template's files with placeholders into the folder, filled, and else byte for byte."""
        for name in self.settings.fill:
            text = (self.template / name).read_bytes().decode(errors="surrogateescape")
            (folder / name).write_bytes(filled(text, values).encode(errors="surrogateescape"))

    def _run(self, script: str, member: int, folder: Path, values: Values) -> None:
        """Run the commands of `start` or `advance`, and raise a Failure if one of them fails."""
        commands = []
        for words in commands_in(script):
            commands.append([filled(word, values) for word in words])
        environment = {name: filled(str(value), values) for name, value in self.settings.environment.items()}
        task = Task(commands, folder, self.log(member), environment, self.settings.time_limit)

        run_task = self.slurm.execute if self.slurm and commands else execute
        cause = run_task(task, self.stop)
        if cause:
            raise Failure(cause)

    def _trace_files(self, folder: Path, values: Values) -> set[FileVersion]:
        versions: set[FileVersion] = set()
        if self.settings.traces:
            for path in folder.glob(filled(self.settings.traces, values)):
                versions.update(_versions_of_files(path))
        return versions

    def _save_traces(self, written: set[FileVersion], dataset: xr.Dataset, step: Step, target: Path) -> None:
        """Save what the solver's probes read during the step, as a table (time, 1 + sensor), times first."""
        units = self.sensors_in(dataset).units
        if not written:
            raise Failure(f"it wrote no new {self.settings.traces}")
        oldest_first = [version.path for version in sorted(written)]
        sensors = self.places.shifted(self.places.shifts(step.places))
        times, readings = read_traces(oldest_first, sensors, units)

        earliest = step.start * (1 - TIME_ROUNDING)
        latest = step.end + LEEWAY * (step.end - step.start)
        in_step = (times >= earliest) & (times <= latest)
        cause = why_not_covered(times[in_step] if in_step.any() else times, step.start, step.end)
        if cause:
            raise Failure(f"its traces {cause}")
        with atomic_path(target) as partial:
            np.save(partial, np.c_[times, readings][in_step])

    def _finished_state(self, dataset: xr.Dataset, step: Step, finished: Path, state_file: str) -> State:
        """Return the state in a finished folder, with the sensors' samples if the step asks for them."""
        state = State(dataset, folder=finished.name, file=state_file)
        if not step.stops:
            return state
        if self.settings.traces:
            table = np.load(_traces_file(finished))
            return replace(state, samples=(table[:, 0], table[:, 1:]))

        # Without probes, the sensors can read only the state at the step's end.
        arrays = {str(name): variable.values for name, variable in dataset.variables.items()}
        reader = self.reader_for(step, dataset)
        readings = reader.joined(reader.read_series([arrays]), [reader.read_functions(dataset)])
        return replace(state, samples=(np.array([step.end]), readings))

    def advice(self, fault: str, parameter: str = "") -> str:
        lines = foam_advice(self.template, self.settings.fill, fault, parameter)
        return "".join(f"\n  {line}" for line in lines)

    def size_of(self, state: State) -> int:
        return sum(version.size for version in _versions_of_files(self.restart_folder / state.folder))

    def forget(self, states: Iterable[State]) -> None:
        for state in states:
            finished = self.restart_folder / state.folder
            # Renamed first, because a kill must not leave half a folder that counts as a finished step.
            forgotten = self.restart_folder / f"forgotten-{uuid4().hex}"
            with suppress(FileNotFoundError):
                finished.rename(forgotten)
            shutil.rmtree(forgotten, ignore_errors=True)
            _traces_file(finished).unlink(missing_ok=True)

    def interrupt(self) -> None:
        self.stop.set()

    def finish(self, states: Mapping[int, State]) -> None:
        """Leave each member's folder with its last analysis, for the user to go on from."""
        for member, state in states.items():
            self.restore(member, state)
        shutil.rmtree(self.restart_folder, ignore_errors=True)


def _require_programs(settings: Commands, source: object) -> None:
    """Refuse a program that is not on the PATH. One with a folder or a placeholder cannot be told yet."""
    search_path = environment_with({})["PATH"]
    for key, script in settings.scripts.items():
        for program, *_ in commands_in(script):
            if os.sep in program or names_in(program):
                continue
            if not shutil.which(program, path=search_path):
                raise InputError(f"{source}: model.{key}: the program '{program}' is not on the PATH")


def _name_of_step(step: Step, state: State | None) -> str:
    """Return the name of a step's finished folder, which ends in a digest of all that goes into it."""
    last_folder = state.folder if state else None
    digest = hashlib.sha256(repr((step._replace(stops=()), last_folder)).encode())
    if state:
        for name in state.changed:
            digest.update(state.dataset[name].values.tobytes())
    return f"cycle-{step.cycle:04d}-{name_of(step.member)}-{digest.hexdigest()[:12]}"


def _traces_file(finished: Path) -> Path:
    """Return the file beside a finished folder that holds the traces of its step."""
    return finished.with_name(f"{finished.name}.npy")


def _write_changes(state: State, path: Path) -> None:
    """Put the variables that an analysis has changed into the solver's own copy of the state."""
    changes = {name: physical(state.dataset.variables[name]) for name in state.changed}
    variables = revalued(read_state(path), changes)
    with FILE_LOCK:
        format_of(path).rewrite(path, variables)

    # The solver computes missing fluxes from the velocity.
    stale = stale_fluxes(state.dataset, state.changed)
    if stale:
        openfoam.remove(path, stale)


def _versions_of_files(path: Path) -> list[FileVersion]:
    """Return the version of a file, or of every file in a folder. There is none if the path is missing."""
    versions = []
    for file in [path, *sorted(path.rglob("*"))]:
        if file.is_file():
            status = file.stat()
            versions.append(FileVersion(status.st_mtime_ns, file, status.st_size))
    return versions
