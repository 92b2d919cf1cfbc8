"""What a user can say about their state, by a flag, an argument or a key."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from neural_enkf.support.schema import Number, Positive, Settings
from neural_enkf.support.yaml_files import validate

Limits = tuple[Number | None, Number | None]  # the lowest and the highest value; None leaves an end open


def narrowed(limits: tuple[float, float], given: Limits | None) -> tuple[float, float]:
    """Return the part of the limits that also lies within the given ones."""
    low, high = limits
    given_low, given_high = given or (None, None)
    if given_low is not None:
        low = max(low, given_low)
    if given_high is not None:
        high = min(high, given_high)
    return low, high


# Each parser below passes on what it does not understand, for pydantic to refuse.


def _parse_names(given: Any) -> Any:
    """Return a list of names, from any iterable or from text such as "rho,p" or "none"."""
    if isinstance(given, str):
        if given.lower() == "none":
            return []
        return [name.strip() for name in given.split(",") if name.strip()]
    if hasattr(given, "__iter__"):
        return list(given)
    return given


def _parse_lengths(given: Any) -> Any:
    """Return lengths by axis, from a mapping or from text such as "x=1,y=2"."""
    if isinstance(given, Mapping):
        return dict(given)
    if not isinstance(given, str):
        return given
    lengths = {}
    for pair in _parse_names(given):
        parts = [part.strip() for part in pair.split("=")]
        if len(parts) != 2 or parts[0] in lengths:
            raise ValueError("give each axis once, with the length of its ring, such as x=1,y=2")
        axis, length = parts
        lengths[axis] = length
    return lengths


def _parse_ranges(given: Any) -> Any:
    """Return ranges by name, from a mapping, from text such as "alpha=0:1,T=200:", or a list of such."""
    if isinstance(given, Mapping):
        return dict(given)
    if isinstance(given, list) and all(isinstance(part, str) for part in given):
        given = ",".join(given)
    if not isinstance(given, str):
        return given
    ranges = {}
    for pair in _parse_names(given):
        name, _, ends = pair.rpartition("=")
        name = name.strip()
        if not name or name in ranges:
            raise ValueError("give each variable once, with its range, such as alpha=0:1 or T=200:")
        ranges[name] = ends
    return ranges


def _parse_ends(given: Any) -> Any:
    """Return a range's two ends, from a pair or from text such as "0:1". An open end is None."""
    ends = given
    if isinstance(given, str):
        ends = [end.strip() or None for end in given.split(":")]
    if not isinstance(ends, list | tuple) or len(ends) != 2:
        raise ValueError("must be a lowest and a highest value, such as 0:1; either may be left out")
    low, high = ends
    if low == -math.inf:
        low = None
    if high == math.inf:
        high = None
    return [low, high]


def _require_rising(ends: Limits) -> Limits:
    low, high = narrowed((-math.inf, math.inf), ends)
    if low >= high:
        raise ValueError("the lowest value must be below the highest")
    return ends


Range = Annotated[Limits, BeforeValidator(_parse_ends), AfterValidator(_require_rising)]
Names = Annotated[list[str], BeforeValidator(_parse_names)]


class StateOptions(Settings):
    """What the user says about their state.

    Attributes:
        positive: The variables that must not become negative. With None, they are guessed.
        bounds: The ranges to keep, by the name of a field or a parameter.
        laws: "found" also keeps what all members obey, unless the readings contradict it. "none" keeps
            only what is declared.
        variables: The variables to analyse. With None, all real fields are.
        periodic: The axes that are rings, with their lengths.
        parameters: Variables with one number per member, to update with the fields.
        conserved: The names of a gas's density, momenta and energy.
        gamma: That gas's ratio of specific heats. With None, it is air's.
        skip_failed: Whether a broken member is left as it is, and not refused.
    """

    positive: Names | None = None
    bounds: Annotated[dict[str, Range], BeforeValidator(_parse_ranges)] = Field(default_factory=dict)
    laws: Literal["found", "none"] = "found"
    variables: Names | None = None
    periodic: Annotated[dict[str, Positive], BeforeValidator(_parse_lengths)] = Field(default_factory=dict)
    parameters: Names = Field(default_factory=list)
    conserved: Names = Field(default_factory=list)
    gamma: Annotated[Number, Field(gt=1)] | None = None
    skip_failed: bool = False

    @classmethod
    def of(cls, **given: Any) -> "StateOptions":
        """Return the checked options, from arguments or flags in which None means the default."""
        return validate(cls, {key: value for key, value in given.items() if value is not None}, "")

    @property
    def analysed(self) -> list[str] | None:
        """The variables that were asked for, with a gas's conserved ones; None if all are analysed."""
        if not self.variables:
            return self.variables
        return [*self.variables, *self.conserved]

    @property
    def guesses_laws(self) -> bool:
        """Whether laws that nobody declared are found from the ensemble."""
        return self.laws == "found"

    @property
    def guesses_signs(self) -> bool:
        """Whether a field stays at or above zero just because it does in every member."""
        return self.guesses_laws and self.positive is None

    @model_validator(mode="after")
    def _gamma_has_a_use(self) -> Self:
        if self.gamma and not self.conserved:
            raise ValueError("gamma: has no use without the conserved variables' names")
        return self
