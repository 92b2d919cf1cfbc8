"""A case with the user's solver. docs/your-solver.md explains each key."""

import hashlib
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from neural_enkf.datasets.options import StateOptions
from neural_enkf.errors import InputError
from neural_enkf.experiments.priors import Gaussian
from neural_enkf.experiments.settings import Variant, require_known
from neural_enkf.filters.settings import Method
from neural_enkf.models.checks import check_model
from neural_enkf.models.placeholders import GIVEN
from neural_enkf.models.settings import Model
from neural_enkf.schema import Count, Number, Positive, Settings, Whole

Parameter = Annotated[str, Field(pattern=r"^[A-Za-z_][A-Za-z0-9_]*$")]


class Schedule(Settings):
    table: str | None = None
    sensors: str | None = None
    times: Annotated[list[Positive], Field(min_length=1)] | None = None
    interval: Positive | None = None
    end: Positive | None = None
    window: Positive | None = None
    withheld: list[str | int] = Field(default_factory=list)

    @model_validator(mode="after")
    def _has_one_rule(self) -> Self:
        if self.times and self.interval:
            raise ValueError("give times or an interval, not both")
        if self.times and sorted(set(self.times)) != self.times:
            raise ValueError("times must rise")
        if not self.table and not (self.sensors and (self.times or (self.interval and self.end))):
            raise ValueError(
                "needs a table; or, for a twin experiment, sensors with times or with interval and end"
            )
        if self.window and not self.table:
            raise ValueError("a window averages a table's series, and there is no table")
        return self


class SolverCase(StateOptions):
    model: Model
    members: Annotated[Count, Field(ge=2)]
    prior: dict[Parameter, Gaussian] = Field(default_factory=dict)
    estimate: list[str] = Field(default_factory=list)
    truth: dict[str, Number] | None = None
    observations: Schedule
    baseline: bool | None = None
    store: Literal["members", "moments"] = "members"
    methods: dict[str, dict[str, Any]] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        require_known("estimate", self.estimate, self.prior)
        require_known("truth", self.truth or (), self.prior)
        if len(set(self.estimate)) < len(self.estimate):
            raise ValueError("estimate: a name is given twice")
        if taken := set(self.prior) & {*GIVEN, "time", "stage", "variable"}:
            raise ValueError(f"prior: the name {min(taken)} is taken; choose another")
        if taken := set(self.estimate) & {"x", "y", "z", "sensor", "seconds", "observation", "predicted"}:
            raise ValueError(f"estimate: states.nc has a {min(taken)} of its own; choose another name")
        if self.truth is not None and (missing := [name for name in self.prior if name not in self.truth]):
            raise ValueError(f"truth: missing {', '.join(missing)}")
        if self.truth is None and not self.observations.table:
            raise ValueError("observations.table: is missing, and there is no truth to observe instead")
        if (self.model.least_members or 0) > self.members:
            raise ValueError(f"model.least_members: is more than the {self.members} members")
        return self

    @property
    def least_members(self) -> int:
        return self.model.least_members or max(2, (self.members + 1) // 2)

    def has(self, variant: Variant) -> bool:
        return variant == Variant()

    def check(self, source: Path) -> None:
        used = check_model(self.model, self.prior, source)
        if unused := [name for name in self.prior if name not in used]:
            raise InputError(
                f"{source}: prior.{unused[0]}: no command and no file of model.fill has {{{unused[0]}}}"
            )
        for key in ("table", "sensors"):
            if (name := getattr(self.observations, key)) and not (source.parent / name).is_file():
                raise InputError(f"{source}: observations.{key}: there is no file {source.parent / name}")

    def digest(self, folder: Path) -> str:
        """Of the template and the tables, so that a change to one of them is a change to the run."""
        template, digest = folder / self.model.template, hashlib.sha256()
        tables = [folder / name for name in (self.observations.table, self.observations.sensors) if name]
        for path in [*sorted(template.rglob("*")), *tables]:
            if path.is_file() and "__pycache__" not in path.parts:
                with path.open("rb") as file:
                    digest.update(
                        path.name.encode(errors="replace") + hashlib.file_digest(file, "sha256").digest()
                    )
        return digest.hexdigest()[:16]


class SolverExperiment(Settings):
    """Everything that decides one run's result."""

    case_name: str
    variant: str
    method_name: str
    seed: Whole
    case: SolverCase
    method: Method
    source: Path  # the case's file
    inputs: str  # their digest
