"""What the settings of every model can tell, and the settings of the models that users bring.

Those are the block `model` of a case. docs/your-solver.md and docs/python.md explain its keys.
"""

import inspect
import os
from abc import abstractmethod
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, PlainSerializer, ValidationInfo, model_validator

from neural_enkf.ensembles.datasets.options import StateOptions
from neural_enkf.errors import InputError
from neural_enkf.models.placeholders import RUN_PLACEHOLDERS, commands_in, names_in
from neural_enkf.sensors.settings import Observing
from neural_enkf.support.schema import Count, Positive, RelativePath, Settings, Whole, require_known

# These keys may change between an interruption and the next try, so they are no part of a run's fingerprint.
KEYS_FREE_TO_CHANGE = {"time_limit", "retries", "least_members", "slurm"}

# By the block of a case that gives it, such as prior or known, the least value that a parameter may take.
LowestValues = Mapping[str, Mapping[str, float]]

# The parts of the package that only some models use. runs/cases/fingerprint.py lists their files.
ModelPart = Literal["built-in", "flow", "euler", "burgers", "water", "tube", "command", "functions"]


class ModelSettings(Settings):
    """All that code outside a model may ask of it before it is built, in place of asking for its kind.

    Each kind of model overrides the answers that differ for it.
    """

    @property
    def name(self) -> str:
        """What a message calls the model."""
        return "the model"

    @property
    def is_users_code(self) -> bool:
        """Whether the model is the user's own code, whose coupling to a run needs a check."""
        return False

    @property
    def is_remote(self) -> bool:
        """Whether the members run on other machines, which must be able to see the run's folder."""
        return False

    @property
    def can_be_benchmark(self) -> bool:
        """Whether it is a flow like the paper's, whose runs store what the paper's figures show."""
        return False

    @property
    def has_exact_solution(self) -> bool:
        """Whether a twin experiment can take its truth from a formula, in place of the solver."""
        return False

    @property
    def moves(self) -> bool:
        """Whether the state changes with time."""
        return True

    @property
    def gives_traces(self) -> bool:
        """Whether it can give traces, which are the sensors' readings between two analyses."""
        return self.moves

    @property
    def writes_traces(self) -> bool:
        """Whether its traces come from the solver's own probes, and so may disagree with its state."""
        return False

    @property
    def state_file(self) -> str | None:
        """The name of the file that holds a member's state, if there is one."""
        return None

    @property
    def time_unit(self) -> str | None:
        """The unit of the model's time, if the model itself knows it."""
        return None

    @property
    def known_units(self) -> dict[str, str]:
        """The units that the model itself knows of its fields and its parameters, by name."""
        return {}

    @property
    def length_unit(self) -> str | None:
        """The unit of the model's coordinates, if its settings know it."""
        return None

    @property
    def time_step(self) -> float | None:
        """The solver's time step, if the settings fix one."""
        return None

    @property
    def end_time(self) -> float | None:
        """The time at which a run ends unless its observations say otherwise, if the settings give one."""
        return None

    @property
    def default_parameters(self) -> dict[str, float]:
        """The values of the parameters that a case need not give."""
        return {}

    @property
    def headline(self) -> str | None:
        """The variable by whose error twin experiments are ranked, if the model names one."""
        return None

    @property
    @abstractmethod
    def code_parts(self) -> set[ModelPart]:
        """The parts of the package that this model uses, of those that other models do without."""

    def members_needed(self, members: int) -> int:
        """Return how many of a run's `members` must be left for it to go on: by default, half."""
        return max(2, (members + 1) // 2)

    def sensor_places(self, count: int, span: tuple[float, float] | None) -> np.ndarray:
        """Return the places (axis, sensor) of a lattice of sensors. A model with no grid is never asked.

        Args:
            count: The number of sensors along each axis.
            span: The first sensor's place and the last's. If None, they are at the centres of equal bins.
        """
        raise NotImplementedError

    def inputs(self, folder: Path) -> list[Path | str]:
        """Return the files and texts that decide what the model computes. `folder` is the case's."""
        return []

    @abstractmethod
    def check_parameters(self, lowest: LowestValues) -> None:
        """Raise a ValueError if the case lacks a parameter, has an unknown one, or allows a wrong value.

        Args:
            lowest: The least value of each parameter, under the names of the case's four blocks:
                truth.parameters, known, prior and sensitivity.
        """

    def check_upper_limits(self, highest: Mapping[str, Mapping[str, float]]) -> None:
        """Raise a ValueError if a parameter may be too high. `highest` has the blocks of `lowest`."""

    def with_nominal(self, parameters: Mapping[str, float]) -> Self:
        """Return these settings for a case with these known values and means of its priors.

        Only a model whose grid depends on its parameters needs them.
        """
        return self

    @abstractmethod
    def check_case(
        self, members: int, start_time: float, options: StateOptions, observations: Observing
    ) -> None:
        """Raise a ValueError if the rest of the case does not suit this kind of model.

        Args:
            members: The size of the ensemble.
            start_time: The time of the first state.
            options: What the case says about the state.
            observations: The case's sensors and times.
        """

    def check_files(
        self, parameters: Collection[str], folder: Path, source: object, places: Collection[str] = ()
    ) -> None:
        """Raise an InputError for what can be found wrong with the model's files before anything is run.

        Args:
            parameters: The names of the case's parameters.
            folder: The case's folder, from which the model's paths start.
            source: What messages call the case.
            places: The names of the sensors' uncertain places, with which a solver must move its probes.
        """


class UsersModel(ModelSettings):
    """A model that the user brings, as commands or as Python functions.

    Attributes:
        retries: How often a member that fails is tried again in one cycle.
        least_members: With fewer members left, the run stops. By default it is half of them.
    """

    retries: Whole = 1
    least_members: Annotated[Count, Field(ge=2)] | None = None

    @property
    def is_users_code(self) -> bool:
        return True

    def members_needed(self, members: int) -> int:
        return self.least_members or super().members_needed(members)

    def check_parameters(self, lowest: LowestValues) -> None:
        require_known("truth", lowest["truth.parameters"], [*lowest["prior"], *lowest["known"]])

    def check_case(
        self, members: int, start_time: float, options: StateOptions, observations: Observing
    ) -> None:
        if self.least_members and self.least_members > members:
            raise ValueError(f"model.least_members: is more than the {members} members")
        if isinstance(observations.sensors, int):
            raise ValueError("observations.sensors: a count needs a built-in grid; list their places")


class Commands(UsersModel):
    """A user's solver, which commands run in a folder for each member.

    Attributes:
        template: The folder of which each member starts with a copy.
        start: The commands that write a member's first state.
        advance: The commands that take the state from the time {t0} to {t1}.
        state: The state's file or folder, within the member's folder.
        traces: The file that `advance` writes its probes to, or a pattern of such files.
        fill: The template's files whose placeholders are filled before every step.
        environment: Variables for the commands, unless they are set already.
        time_limit: The seconds that one `start` or `advance` may take.
        slurm: Options of sbatch. If they are given, each step is a SLURM job.
    """

    template: str
    start: str = ""
    advance: Annotated[str, Field(min_length=1)]
    state: RelativePath
    traces: RelativePath | None = None
    fill: list[RelativePath] = Field(default_factory=list)
    environment: dict[str, str | int | float] = Field(default_factory=dict)
    time_limit: Positive | None = None
    slurm: dict[str, str | int | bool] | None = None

    @property
    def is_remote(self) -> bool:
        return self.slurm is not None

    @property
    def gives_traces(self) -> bool:
        return self.writes_traces

    @property
    def writes_traces(self) -> bool:
        return bool(self.traces)

    @property
    def state_file(self) -> str:
        return self.state

    @property
    def code_parts(self) -> set[ModelPart]:
        return {"command"}

    @property
    def scripts(self) -> dict[str, str]:
        """The texts that hold commands, by their keys."""
        return {"start": self.start, "advance": self.advance}

    def inputs(self, folder: Path) -> list[Path | str]:
        paths = sorted((folder / self.template).rglob("*"))
        return [path for path in paths if path.is_file() and "__pycache__" not in path.parts]

    def check_files(
        self, parameters: Collection[str], folder: Path, source: object, places: Collection[str] = ()
    ) -> None:
        taken = set(parameters) & set(RUN_PLACEHOLDERS)
        if taken:
            raise InputError(f"{source}: prior: the name {min(taken)} is taken; choose another")
        template = folder / self.template
        if not template.is_dir():
            raise InputError(f"{source}: model.template: there is no folder {template}")

        placeholders = self._placeholders(template, source)
        known = [*parameters, *places, *RUN_PLACEHOLDERS]
        for name, place in placeholders.items():
            if name not in known:
                raise InputError(f"{place}: unknown placeholder {{{name}}}; known: {', '.join(known)}")

        for key, script in self.scripts.items():
            try:
                commands_in(script)
            except ValueError as error:
                raise InputError(f"{source}: model.{key}: {error}") from None

        for name in parameters:
            if name not in placeholders:
                raise InputError(
                    f"{source}: prior.{name}: no command and no file of model.fill has {{{name}}}"
                )
        for name in places:
            if name not in placeholders:
                raise InputError(
                    f"{source}: model.traces: the solver's probe must move with its sensor's place_std; "
                    f"write {{{name}}} for its place, in a command or a file of model.fill"
                )

    def _placeholders(self, template: Path, source: object) -> dict[str, str]:
        """Return the name of every placeholder, with the last place where it stands."""
        places = {}
        for place, text in self._texts_to_fill(template, source).items():
            for name in names_in(text):
                places[name] = place
        return places

    def _texts_to_fill(self, template: Path, source: object) -> dict[str, str]:
        """Return every text that may hold placeholders, by its place as a message would give it."""
        texts = {
            f"{source}: model.start": self.start,
            f"{source}: model.advance": self.advance,
            f"{source}: model.state": self.state,
            f"{source}: model.traces": self.traces or "",
            f"{source}: model.environment": " ".join(str(value) for value in self.environment.values()),
        }
        for file in self.fill:
            path = template / file
            if not path.is_file():
                raise InputError(f"{source}: model.fill: there is no file {path}")
            if Path(file) == Path(self.state):
                raise InputError(
                    f"{source}: model.fill: filling {file} would undo each analysis; let start write it"
                )
            lines = path.read_text(errors="replace").split("\n")
            for number, line in enumerate(lines, 1):
                texts[f"{path}, line {number}"] = line
        return texts


def _require_function(given: Any, info: ValidationInfo) -> Any:
    """Refuse what is no function, except in a stored run, which has only the function's name."""
    is_stored = bool(info.context and info.context.get("stored"))
    if given is None or callable(given) or is_stored:
        return given
    raise ValueError("must be a function; a case file names its module as python: FILE")


def _function_name(given: Any) -> str | None:
    """Return what a stored run keeps of a function."""
    if given is None or isinstance(given, str):
        return given
    return getattr(given, "__qualname__", type(given).__name__)


def _path_as_text(given: Any) -> Any:
    return os.fspath(given) if isinstance(given, Path) else given


Function = Annotated[
    Any, AfterValidator(_require_function), PlainSerializer(_function_name, when_used="json")
]


class Functions(UsersModel):
    """A user's model that is two Python functions, given either in a file or as objects.

    Attributes:
        python: The file that defines `start` and `advance`.
        start: The function `start(parameters)`, which returns the first state as a Dataset.
        advance: The function `advance(state, t0, t1, parameters)`, which returns the state at t1.
    """

    python: Annotated[str | None, BeforeValidator(_path_as_text)] = None
    start: Function = None
    advance: Function = None

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        given = [function for function in (self.start, self.advance) if function is not None]
        needed = 0 if self.python else 2
        if len(given) != needed:
            raise ValueError("needs python, or else the two functions start and advance")
        return self

    @property
    def code_parts(self) -> set[ModelPart]:
        return {"functions"}

    def inputs(self, folder: Path) -> list[Path | str]:
        if self.python:
            return [folder / self.python]
        sources: list[Path | str] = []
        for function in (self.start, self.advance):
            with suppress(OSError, TypeError):  # it was typed at a prompt, or is no plain function
                sources.append(inspect.getsource(function))
        return sources

    def check_files(
        self, parameters: Collection[str], folder: Path, source: object, places: Collection[str] = ()
    ) -> None:
        if self.python and not (folder / self.python).is_file():
            raise InputError(f"{source}: model.python: there is no file {folder / self.python}")
