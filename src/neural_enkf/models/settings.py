"""The block `model` of a case. docs/your-solver.md explains each key."""

from pathlib import PurePath
from typing import Annotated

from pydantic import AfterValidator, Field

from neural_enkf.schema import Count, Positive, Settings, Whole


def _inside(name: str) -> str:
    if PurePath(name).is_absolute() or ".." in PurePath(name).parts:
        raise ValueError("must be a path inside the member's folder")
    return name


Inside = Annotated[str, AfterValidator(_inside)]
# These may change between an interruption and the next try.
PATIENCE = {"time_limit", "retries", "least_members", "slurm"}


class Model(Settings):
    template: str
    start: str = ""
    advance: Annotated[str, Field(min_length=1)]
    state: Inside
    fill: list[Inside] = Field(default_factory=list)
    environment: dict[str, str | int | float] = Field(default_factory=dict)
    time_limit: Positive | None = None
    retries: Whole = 1
    least_members: Annotated[Count, Field(ge=2)] | None = None
    slurm: dict[str, str | int | bool] | None = None
