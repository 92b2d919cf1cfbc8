"""The block `observations` of a case. docs/configuration.md explains each key."""

import os
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, Field, PlainSerializer, TypeAdapter, model_validator

from neural_enkf.sensors.tables.downloads import PublicFile
from neural_enkf.support.schema import Count, NonNegative, Number, Positive, Settings
from neural_enkf.support.units import conversion
from neural_enkf.support.yaml_files import validate


class Noise(Settings):
    relative: NonNegative = 0.0
    absolute: NonNegative = 0.0
    minimum: NonNegative = 0.0

    @model_validator(mode="after")
    def _is_never_zero(self) -> Self:
        if self.absolute == self.minimum == 0:
            raise ValueError("absolute or minimum must be above 0, so that sigma never vanishes")
        return self

    def sigma(self, values: np.ndarray) -> np.ndarray:
        return np.maximum(self.relative * np.abs(values) + self.absolute, self.minimum)


class Clock(Settings):
    """The model's time when the record's clock shows 0."""

    mean: Number = 0.0
    std: NonNegative = 0.0


class Instrument(Settings):
    """For sensors that the case places itself. A list of sensors has these as columns."""

    zero_std: NonNegative | None = None
    gain_std: NonNegative | None = None
    response_time: NonNegative | None = None
    saturation_low: Number | None = None
    saturation_high: Number | None = None


def checked_length(length: Any) -> float | None:
    return validate(Observing, {"table": "", "correlation_length": length}, "").correlation_length


def is_frame(given: Any) -> bool:
    return hasattr(given, "iloc") and hasattr(given, "columns")  # the workflow's start should not load pandas


def _table(given: Any) -> Any:
    """A path, a DataFrame, or a list of public files."""
    if isinstance(given, str | os.PathLike):
        return os.fspath(given)
    if given is None or is_frame(given):
        return given
    if not isinstance(given, dict | list) or not given:
        raise ValueError("must be a path, a DataFrame, or public files with their addresses")
    return TypeAdapter(list[PublicFile]).validate_python([given] if isinstance(given, dict) else given)


def _sensors(given: Any) -> Any:
    """A path, a DataFrame, a count per axis, or a list of places."""
    if given is None or is_frame(given) or isinstance(given, str | os.PathLike):
        return int(given) if isinstance(given, str) and given.isdigit() else _table(given)
    if not isinstance(given, list | tuple | np.ndarray):
        return TypeAdapter(Count).validate_python(given)
    places = TypeAdapter(list[list[Number]]).validate_python([np.ravel(place).tolist() for place in given])
    if {len(place) for place in places} not in ({1}, {2}, {3}):
        raise ValueError("each place needs the same axes, such as [[0.1, 0.6], [0.5, 0.9]]")
    return places


Stored = PlainSerializer(lambda given: "DataFrame" if is_frame(given) else given, when_used="json")


class Observing(Settings):
    variable: str | None = None
    sensors: Annotated[Any, AfterValidator(_sensors), Stored] = None
    span: tuple[Number, Number] | None = None
    noise: Noise | None = None
    instrument: Instrument | None = None
    clock: Clock | None = None
    correlation_length: Positive | None = None
    table: Annotated[Any, AfterValidator(_table), Stored] = None
    time_unit: str | None = None
    times: Annotated[list[Positive], Field(min_length=1)] | None = None
    interval: Positive | None = None
    sampling: Positive | None = None
    start: Positive | None = None
    end: Positive | None = None
    window: Positive | None = None
    withheld: list[str | int] = Field(default_factory=list)

    @property
    def is_measured(self) -> bool:
        return self.table is not None

    @property
    def is_placed(self) -> bool:
        """Whether the case itself places the sensors, and no list of them does."""
        return isinstance(self.sensors, int | list)

    @property
    def files(self) -> dict[str, str]:
        """By key, the paths from the case's folder."""
        return {key: path for key in ("table", "sensors") if isinstance(path := getattr(self, key), str)}

    @model_validator(mode="after")
    def _has_one_rule(self) -> Self:
        if self.times and self.interval:
            raise ValueError("give times or an interval, not both")
        if self.times and sorted(set(self.times)) != self.times:
            raise ValueError("times must rise")
        if not self.is_measured and self.sensors is None:
            raise ValueError("needs a table; or, for a twin experiment, sensors")
        if self.time_unit and not conversion(self.time_unit, "s"):
            raise ValueError(f"time_unit: '{self.time_unit}' is no unit of time, such as s or ms")
        if self.window and not self.is_measured:
            raise ValueError("a window averages a table's series, and there is no table")
        if self.start and not self.is_measured:
            raise ValueError("start: leaves out a table's first readings, and there is no table")
        if self.sampling and self.is_measured:
            raise ValueError("sampling: is for a twin experiment, and a table has its own times")
        if self.is_placed and not (self.variable and self.noise):
            raise ValueError("sensors: a count or a list of places needs variable and noise beside it")
        if not self.is_placed and (self.variable or self.noise or self.instrument):
            raise ValueError(
                "variable, noise and instrument have no use, as the tables give each sensor's; remove them"
            )
        if self.span and not isinstance(self.sensors, int):
            raise ValueError("span: has no use without a count of sensors")
        return self
