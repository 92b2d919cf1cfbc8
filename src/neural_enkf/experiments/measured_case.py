"""What the cases that can read a table of measurements share. docs/your-solver.md explains each key."""

import hashlib
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from neural_enkf.errors import InputError
from neural_enkf.experiments.priors import Gaussian
from neural_enkf.experiments.settings import Variant, require_known
from neural_enkf.filters.settings import Method
from neural_enkf.schema import Count, Positive, Settings, Whole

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


class MeasuredCase(Settings):
    members: Annotated[Count, Field(ge=2)]
    prior: dict[Parameter, Gaussian] = Field(default_factory=dict)
    estimate: list[str] = Field(default_factory=list)
    observations: Schedule
    baseline: bool | None = None
    store: Literal["members", "moments"] = "members"
    methods: dict[str, dict[str, Any]] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _estimates_have_priors(self) -> Self:
        require_known("estimate", self.estimate, self.prior)
        if len(set(self.estimate)) < len(self.estimate):
            raise ValueError("estimate: a name is given twice")
        return self

    @property
    def runs_baseline(self) -> bool:
        return self.baseline is not False

    @property
    def true_values(self) -> dict[str, float]:
        """Of the parameters, as far as they are known. They are for the reports alone."""
        return {}

    def has(self, variant: Variant) -> bool:
        return variant == Variant()

    def check(self, source: Path) -> None:
        for key in ("table", "sensors"):
            if (name := getattr(self.observations, key)) and not (source.parent / name).is_file():
                raise InputError(f"{source}: observations.{key}: there is no file {source.parent / name}")

    def inputs(self, folder: Path) -> list[Path]:
        return [folder / name for name in (self.observations.table, self.observations.sensors) if name]

    def digest(self, folder: Path) -> str:
        """Of the inputs, so that a change to one of them is a change to the run."""
        digest = hashlib.sha256()
        for path in self.inputs(folder):
            if path.is_file() and "__pycache__" not in path.parts:
                with path.open("rb") as file:
                    digest.update(
                        path.name.encode(errors="replace") + hashlib.file_digest(file, "sha256").digest()
                    )
        return digest.hexdigest()[:16]


class MeasuredExperiment(Settings):
    """Everything that decides one run's result."""

    case_name: str
    variant: str
    method_name: str
    seed: Whole
    case: MeasuredCase
    method: Method
    source: Path  # the case's file
    inputs: str  # their digest
