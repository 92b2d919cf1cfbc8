"""What a user can say about their state, by a flag, an argument or a key."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from neural_enkf.support.schema import Number, Positive, Settings
from neural_enkf.support.yaml_files import validate

Limits = tuple[Number | None, Number | None]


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


def _ranges(given: Any) -> Any:
    """From text such as "alpha=0:1,T=200:", or a list of such, or pairs by name."""
    if isinstance(given, str | list) and all(isinstance(part, str) for part in given):
        pairs = [
            pair.rpartition("=") for pair in _names(given if isinstance(given, str) else ",".join(given))
        ]
        given = {name.strip(): ends for name, _, ends in pairs}
        if "" in given or len(given) < len(pairs):
            raise ValueError("give each variable once, with its range, such as alpha=0:1 or T=200:")
    return dict(given) if isinstance(given, Mapping) else given


def _ends(given: Any) -> Any:
    ends = [end.strip() or None for end in given.split(":")] if isinstance(given, str) else given
    if not isinstance(ends, list | tuple) or len(ends) != 2:
        raise ValueError("must be a lowest and a highest value, such as 0:1; either may be left out")
    return [
        None if end == open_end else end for end, open_end in zip(ends, (-math.inf, math.inf), strict=True)
    ]


def _rising(ends: Limits) -> Limits:
    low, high = narrowed((-math.inf, math.inf), ends)
    if low >= high:
        raise ValueError("the lowest value must be below the highest")
    return ends


def narrowed(limits: tuple[float, float], given: Limits | None) -> tuple[float, float]:
    low, high = given or (None, None)
    low, high = -math.inf if low is None else low, math.inf if high is None else high
    return max(limits[0], low), min(limits[1], high)


Range = Annotated[Limits, BeforeValidator(_ends), AfterValidator(_rising)]
Names = Annotated[list[str], BeforeValidator(_names)]


class StateOptions(Settings):
    positive: Names | None = None
    bounds: Annotated[dict[str, Range], BeforeValidator(_ranges)] = Field(default_factory=dict)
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
