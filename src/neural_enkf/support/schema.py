"""The base of every block of settings."""

from collections.abc import Collection, Iterable
from pathlib import PurePath
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator


def _refuse_truth_value(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number, not a yes or no")
    return value


def _inside(name: str) -> str:
    if PurePath(name).is_absolute() or ".." in PurePath(name).parts:
        raise ValueError("must be a path inside the member's folder, or the data's")
    return name


def require_known(place: str, names: Iterable[str], allowed: Iterable[str]) -> None:
    allowed = list(allowed)
    for name in names:
        if name not in allowed:
            raise ValueError(f"{place}: unknown name '{name}'; allowed: {', '.join(allowed)}")


Inside = Annotated[str, AfterValidator(_inside)]
Number = Annotated[float, BeforeValidator(_refuse_truth_value)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Whole = Annotated[int, BeforeValidator(_refuse_truth_value), Field(ge=0)]
Count = Annotated[Whole, Field(ge=1)]


class Settings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        refuse_unknown_keys(given, cls.model_fields)
        return given


def refuse_unknown_keys(given: Any, allowed: Collection[str]) -> None:
    for key in given if isinstance(given, dict) else ():
        if key not in allowed:
            raise ValueError(f"unknown key '{key}'; allowed: {', '.join(allowed)}")
