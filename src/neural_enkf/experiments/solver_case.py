"""A case with the user's solver. docs/your-solver.md explains each key."""

from pathlib import Path
from typing import Self

from pydantic import model_validator

from neural_enkf.datasets.options import StateOptions
from neural_enkf.errors import InputError
from neural_enkf.experiments.measured_case import MeasuredCase, MeasuredExperiment
from neural_enkf.experiments.settings import require_known
from neural_enkf.models.checks import check_model
from neural_enkf.models.placeholders import GIVEN
from neural_enkf.models.settings import Model
from neural_enkf.schema import Number


class SolverCase(MeasuredCase, StateOptions):
    model: Model
    truth: dict[str, Number] | None = None

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        require_known("truth", self.truth or (), self.prior)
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

    @property
    def runs_baseline(self) -> bool:
        return self.truth is None if self.baseline is None else self.baseline

    @property
    def true_values(self) -> dict[str, float]:
        return self.truth or {}

    def check(self, source: Path) -> None:
        used = check_model(self.model, self.prior, source)
        if unused := [name for name in self.prior if name not in used]:
            raise InputError(
                f"{source}: prior.{unused[0]}: no command and no file of model.fill has {{{unused[0]}}}"
            )
        super().check(source)

    def inputs(self, folder: Path) -> list[Path]:
        return [*sorted((folder / self.model.template).rglob("*")), *super().inputs(folder)]


class SolverExperiment(MeasuredExperiment):
    case: SolverCase
