"""What a user can say about their state, by a flag, an argument or a key."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from neural_enkf.files.settings import validate
from neural_enkf.schema import Number, Positive, Settings


def _names(given: Any) -> Any:
    """From a list, or from text such as "rho,p" or "none"."""
    if isinstance(given, str):
        return [] if given.lower() == "none" else [name.strip() for name in given.split(",") if name.strip()]
    return list(given) if hasattr(given, "__iter__") else given


def _lengths(given: Any) -> Any:
    if not isinstance(given, str):
        return dict(given) if isinstance(given, Mapping) else given
    pairs = [[part.strip() for part in pair.split("=")] for pair in _names(given)]
    if any(len(pair) != 2 for pair in pairs) or len(dict(pairs)) < len(pairs):
        raise ValueError("give each axis once, with the length of its ring, such as x=1,y=2")
    return dict(pairs)


Names = Annotated[list[str], BeforeValidator(_names)]


class StateOptions(Settings):
    positive: Names | None = None
    variables: Names | None = None
    periodic: Annotated[dict[str, Positive], BeforeValidator(_lengths)] = Field(default_factory=dict)
    parameters: Names = Field(default_factory=list)
    conserved: Names = Field(default_factory=list)
    gamma: Annotated[Number, Field(gt=1)] | None = None
    skip_failed: bool = False

    @property
    def analysed(self) -> list[str] | None:
        """The variables that were asked for, if not all."""
        return self.variables and [*self.variables, *self.conserved]

    @classmethod
    def of(cls, **given: Any) -> "StateOptions":
        return validate(cls, {key: value for key, value in given.items() if value is not None}, "")

    @model_validator(mode="after")
    def _gamma_has_a_use(self) -> Self:
        if self.gamma and not self.conserved:
            raise ValueError("gamma: has no use without the conserved variables' names")
        return self
