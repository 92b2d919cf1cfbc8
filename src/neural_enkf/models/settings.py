"""What all models' settings share, and the block `model` of a case. docs/your-solver.md explains its keys."""

import inspect
import os
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, PlainSerializer, ValidationInfo, model_validator

from neural_enkf.errors import InputError
from neural_enkf.models.placeholders import GIVEN, commands_in, names_in
from neural_enkf.support.schema import Count, Inside, Positive, Settings, Whole

# These may change between an interruption and the next try.
PATIENCE = {"time_limit", "retries", "least_members", "slurm"}


class ModelSettings(Settings):
    def check(self, parameters: Collection[str], folder: Path, source: object) -> None:
        """Refuse what can be found wrong with its files, before anything is run."""

    def inputs(self, folder: Path) -> list[Path | str]:
        """The files and texts that decide what it computes."""
        return []


class OwnModel(ModelSettings):
    retries: Whole = 1
    least_members: Annotated[Count, Field(ge=2)] | None = None


class Commands(OwnModel):
    template: str
    start: str = ""
    advance: Annotated[str, Field(min_length=1)]
    state: Inside
    traces: Inside | None = None
    fill: list[Inside] = Field(default_factory=list)
    environment: dict[str, str | int | float] = Field(default_factory=dict)
    time_limit: Positive | None = None
    slurm: dict[str, str | int | bool] | None = None

    def inputs(self, folder: Path) -> list[Path | str]:
        files = sorted((folder / self.template).rglob("*"))
        return [path for path in files if path.is_file() and "__pycache__" not in path.parts]

    def _texts(self, template: Path, source: object) -> dict[str, str]:
        """All that may hold placeholders, by its place."""
        texts = {
            f"{source}: model.{key}": getattr(self, key) or ""
            for key in ("start", "advance", "state", "traces")
        }
        texts[f"{source}: model.environment"] = " ".join(map(str, self.environment.values()))
        for file in self.fill:
            if not (template / file).is_file():
                raise InputError(f"{source}: model.fill: there is no file {template / file}")
            if Path(file) == Path(self.state):
                raise InputError(
                    f"{source}: model.fill: filling {file} would undo each analysis; let start write it"
                )
            lines = (template / file).read_text(errors="replace").split("\n")
            texts |= {f"{template / file}, line {number}": line for number, line in enumerate(lines, 1)}
        return texts

    def check(self, parameters: Collection[str], folder: Path, source: object) -> None:
        if taken := set(parameters) & set(GIVEN):
            raise InputError(f"{source}: prior: the name {min(taken)} is taken; choose another")
        if not (template := folder / self.template).is_dir():
            raise InputError(f"{source}: model.template: there is no folder {template}")
        used = {
            name: place for place, text in self._texts(template, source).items() for name in names_in(text)
        }
        for name, place in used.items():
            if name not in (known := [*parameters, *GIVEN]):
                raise InputError(f"{place}: unknown placeholder {{{name}}}; known: {', '.join(known)}")
        for key in ("start", "advance"):
            try:
                commands_in(getattr(self, key))
            except ValueError as error:
                raise InputError(f"{source}: model.{key}: {error}") from None
        if unused := [name for name in parameters if name not in used]:
            raise InputError(
                f"{source}: prior.{unused[0]}: no command and no file of model.fill has {{{unused[0]}}}"
            )


def _is_function(given: Any, info: ValidationInfo) -> Any:
    """A stored run has only its name."""
    if given is not None and not callable(given) and not (info.context or {}).get("stored"):
        raise ValueError("must be a function; a case file names its module as python: FILE")
    return given


def _name_of(given: Any) -> str | None:
    return given if isinstance(given, str | None) else getattr(given, "__qualname__", type(given).__name__)


Function = Annotated[Any, AfterValidator(_is_function), PlainSerializer(_name_of, when_used="json")]


class Functions(OwnModel):
    python: Annotated[
        str | None, BeforeValidator(lambda path: os.fspath(path) if isinstance(path, Path) else path)
    ] = None
    start: Function = None
    advance: Function = None

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if (self.start is not None, self.advance is not None) != (not self.python,) * 2:
            raise ValueError("needs python, or else the two functions start and advance")
        return self

    def check(self, parameters: Collection[str], folder: Path, source: object) -> None:
        if self.python and not (folder / self.python).is_file():
            raise InputError(f"{source}: model.python: there is no file {folder / self.python}")

    def inputs(self, folder: Path) -> list[Path | str]:
        found: list[Path | str] = [folder / self.python] if self.python else []
        for function in (self.start, self.advance):
            with suppress(OSError, TypeError):  # typed at a prompt, or no plain function
                found.append(inspect.getsource(function))
        return found
