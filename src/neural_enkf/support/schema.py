"""The base class of every block of settings, and the types of their values."""

from collections.abc import Collection, Iterable
from pathlib import PurePath
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator


def _refuse_truth_value(value: Any) -> Any:
    """Refuse True and False, which pydantic would take for 1 and 0."""
    if isinstance(value, bool):
        raise ValueError("must be a number, not a yes or no")
    return value


def _refuse_path_outside(name: str) -> str:
    path = PurePath(name)
    if path.is_absolute() or ".." in path.parts:
        raise ValueError("must be a path inside the member's folder, or the data's")
    return name


RelativePath = Annotated[
    str, AfterValidator(_refuse_path_outside)
]  # a relative path that stays in its folder
Number = Annotated[float, BeforeValidator(_refuse_truth_value)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Whole = Annotated[int, BeforeValidator(_refuse_truth_value), Field(ge=0)]  # 0, 1, 2, ...
Count = Annotated[Whole, Field(ge=1)]  # 1, 2, 3, ...


class Settings(BaseModel):
    """A block of settings that cannot be changed, and refuses unknown keys, infinity and NaN."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        # pydantic would refuse them too, but without a list of the keys that are allowed.
        refuse_unknown_keys(given, cls.model_fields)
        return given


def refuse_unknown_keys(given: Any, allowed: Collection[str]) -> None:
    """Raise a ValueError if `given` is a dictionary with a key that is not among the `allowed` ones."""
    if not isinstance(given, dict):
        return
    for key in given:
        if key not in allowed:
            raise ValueError(f"unknown key '{key}'; allowed: {', '.join(allowed)}")


def require_known(place: str, names: Iterable[str], allowed: Iterable[str]) -> None:
    """Raise a ValueError, which starts with the setting's `place`, if one of the `names` is not `allowed`."""
    allowed = list(allowed)
    for name in names:
        if name not in allowed:
            raise ValueError(f"{place}: unknown name '{name}'; allowed: {', '.join(allowed)}")
