"""The block `observations` of a case. docs/configuration.md explains each key to users."""

import os
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, Field, PlainSerializer, TypeAdapter, ValidationInfo, model_validator

from neural_enkf.sensors.tables.downloads import PublicFile
from neural_enkf.support.schema import Count, NonNegative, Number, Positive, Settings
from neural_enkf.support.units import conversion
from neural_enkf.support.yaml_files import validate

CLOCK_SPREADS = 3  # the flow is taken to start within so many of the clock's standard deviations


class Noise(Settings):
    """The rule for a reading's sigma, which is max(relative * |value| + absolute, minimum)."""

    relative: NonNegative = 0.0
    absolute: NonNegative = 0.0
    minimum: NonNegative = 0.0

    @model_validator(mode="after")
    def _is_never_zero(self) -> Self:
        if self.absolute == 0 and self.minimum == 0:
            raise ValueError("absolute or minimum must be above 0, so that sigma never vanishes")
        return self

    def sigma(self, values: np.ndarray) -> np.ndarray:
        """Return the sigma of a reading of each of these values."""
        return np.maximum(self.relative * np.abs(values) + self.absolute, self.minimum)


class Clock(Settings):
    """The model's time when the record's clock shows 0.

    Attributes:
        mean: That time, or its prior mean if it is uncertain.
        std: Its standard deviation. If this is above 0, the time is estimated.
    """

    mean: Number = 0.0
    std: NonNegative = 0.0


class Instrument(Settings):
    """How the sensors that a case places itself fall short of ideal ones.

    A list of sensors has these as columns instead.

    Attributes:
        zero_std: The standard deviation of a sensor's zero, about 0.
        drift_std: The standard deviation of that zero's change from the record's start to its end.
        gain_std: The standard deviation of its gain, about 1.
        place_std: The standard deviation of its place, along each axis.
        response_time: The time constant of its first-order lag.
        decay_time: The time constant with which its signal decays, if it is AC-coupled.
        saturation_low: The least that it can show.
        saturation_high: The most that it can show.
    """

    zero_std: NonNegative | None = None
    drift_std: NonNegative | None = None
    gain_std: NonNegative | None = None
    place_std: NonNegative | None = None
    response_time: NonNegative | None = None
    decay_time: NonNegative | None = None
    saturation_low: Number | None = None
    saturation_high: Number | None = None


def is_frame(given: Any) -> bool:
    """Return whether this is a DataFrame, without loading pandas, which would slow the workflow's start."""
    return hasattr(given, "iloc") and hasattr(given, "columns")


def _checked_table(given: Any) -> Any:
    """Return the key `table` as None, a path, a DataFrame, or a list of paths or of public files."""
    if isinstance(given, str | os.PathLike):
        return os.fspath(given)
    if given is None or is_frame(given):
        return given
    if not isinstance(given, dict | list) or not given:
        raise ValueError("must be a path, a DataFrame, a list of paths, or public files with their addresses")
    if isinstance(given, list) and all(isinstance(entry, str | os.PathLike) for entry in given):
        return [os.fspath(entry) for entry in given]
    public_files = [given] if isinstance(given, dict) else given
    return TypeAdapter(list[PublicFile]).validate_python(public_files)


def _checked_arrivals(given: Any) -> Any:
    """Return the key `arrivals` or `candidates` as None, a path or a DataFrame."""
    if isinstance(given, str | os.PathLike):
        return os.fspath(given)
    if given is None or is_frame(given):
        return given
    raise ValueError("must be a path or a DataFrame")


def _checked_sensors(given: Any) -> Any:
    """Return the key `sensors` as None, a path, a DataFrame, a count per axis, or a list of places."""
    if given is None or is_frame(given):
        return given
    if isinstance(given, str) and given.isdigit():
        return int(given)
    if isinstance(given, str | os.PathLike):
        return os.fspath(given)
    if isinstance(given, list | tuple | np.ndarray):
        return _checked_places(given)
    return TypeAdapter(Count).validate_python(given)


def _checked_places(given: Any) -> list[list[float]]:
    """Return each place as a list of one to three coordinates. On a line, a place may be a bare number."""
    as_lists = [np.ravel(place).tolist() for place in given]
    places = TypeAdapter(list[list[Number]]).validate_python(as_lists)
    axis_counts = {len(place) for place in places}
    if axis_counts not in ({1}, {2}, {3}):
        raise ValueError("each place needs the same axes, such as [[0.1, 0.6], [0.5, 0.9]]")
    return places


def _without_frame(given: Any) -> Any:
    """Return what a run's stored settings hold for a key. A DataFrame, which is no JSON, is only named."""
    return "DataFrame" if is_frame(given) else given


_STORED_WITHOUT_FRAME = PlainSerializer(_without_frame, when_used="json")


def _checked_function(given: Any, info: ValidationInfo) -> Any:
    """Refuse what is neither a function nor "file.py:name". A stored run has only a function's name."""
    is_stored = bool(info.context and info.context.get("stored"))
    if callable(given) or is_stored:
        return given
    file, _, name = str(given).rpartition(":")
    if not (isinstance(given, str) and file.endswith(".py") and name.isidentifier()):
        raise ValueError("must be like sensors.py:mass, or in Python the function itself")
    return given


def _stored_function(given: Any) -> str:
    """Return what a run's stored settings hold for a function."""
    return given if isinstance(given, str) else getattr(given, "__qualname__", type(given).__name__)


_Function = Annotated[
    Any, AfterValidator(_checked_function), PlainSerializer(_stored_function, when_used="json")
]


class Observing(Settings):
    """What a case observes, and when. Times are in the model's unit.

    Attributes:
        variable: What the sensors read, if the case itself places them.
        sensors: A list of sensors, as a path or a DataFrame. Or the case places them, by a list of places or
            a count per axis.
        functions: By a sensor's name, the function of a member's state that it reads, or "file.py:name".
        span: The range over which a count of sensors stands evenly, and not at the centres of equal bins.
        noise: The rule for the sigmas of the sensors that the case places.
        instrument: How those sensors fall short of ideal ones.
        clock: The offset between the record's clock and the model's.
        correlation_length: The distance over which the sensors' errors are correlated.
        table: The measurements, as a path, a DataFrame, or a list of paths or of public files. With none,
            the case is a twin experiment, whose sensors read a true run.
        arrivals: Times of arrival, as a path or a DataFrame.
        candidates: A list of sensors that might be added, as a path or a DataFrame.
        time_unit: The model's unit of time, for a table whose times name another.
        times: The times of the analyses.
        interval: The time between two analyses, in place of `times`.
        sampling: The time between two readings along a twin experiment's traces.
        start: The time before which a table's readings are not used.
        end: The time at which the analyses end.
        window: The length of the window around each analysis, in which a table's readings are averaged.
        withheld: The sensors that are scored and never used, by their names or their variables.
    """

    variable: str | None = None
    sensors: Annotated[Any, AfterValidator(_checked_sensors), _STORED_WITHOUT_FRAME] = None
    functions: dict[str, _Function] = Field(default_factory=dict)
    span: tuple[Number, Number] | None = None
    noise: Noise | None = None
    instrument: Instrument | None = None
    clock: Clock | None = None
    correlation_length: Positive | None = None
    table: Annotated[Any, AfterValidator(_checked_table), _STORED_WITHOUT_FRAME] = None
    arrivals: Annotated[Any, AfterValidator(_checked_arrivals), _STORED_WITHOUT_FRAME] = None
    candidates: Annotated[Any, AfterValidator(_checked_arrivals), _STORED_WITHOUT_FRAME] = None
    time_unit: str | None = None
    times: Annotated[list[Number], Field(min_length=1)] | None = None
    interval: Positive | None = None
    sampling: Positive | None = None
    start: Number | None = None
    end: Number | None = None
    window: Positive | None = None
    withheld: list[str | int] = Field(default_factory=list)

    @property
    def is_measured(self) -> bool:
        """Whether the readings come from a table, and not from a true run."""
        return self.table is not None

    @property
    def has_only_arrivals(self) -> bool:
        """Whether times of arrival are all that is observed."""
        return self.arrivals is not None and self.table is None and self.sensors is None

    def earliest_time(self, start_time: float) -> float:
        """Return the record's time at which a model that starts at `start_time` may have started."""
        if self.clock is None:
            return start_time
        return min(start_time, start_time - self.clock.mean - CLOCK_SPREADS * self.clock.std)

    @property
    def is_placed(self) -> bool:
        """Whether the case itself places the sensors, and no list of them does."""
        return isinstance(self.sensors, int | list)

    @property
    def files(self) -> dict[str, str]:
        """The local files that the block names, by their keys, as paths from the case's folder."""
        given = {"table": self.table, "sensors": self.sensors, "arrivals": self.arrivals}
        given["candidates"] = self.candidates
        if isinstance(self.table, list):
            given |= {f"table.{index}": entry for index, entry in enumerate(self.table)}
        for name, function in self.functions.items():
            if isinstance(function, str):
                given[f"functions.{name}"] = function.rpartition(":")[0]
        return {key: path for key, path in given.items() if isinstance(path, str)}

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        self._check_times()
        if not self.is_measured and self.sensors is None and self.arrivals is None:
            raise ValueError("needs a table or arrivals; or, for a twin experiment, sensors")
        if self.time_unit and not conversion(self.time_unit, "s"):
            raise ValueError(f"time_unit: '{self.time_unit}' is no unit of time, such as s or ms")
        self._check_keys_that_depend_on_table()
        self._check_keys_that_depend_on_sensors()
        return self

    def _check_times(self) -> None:
        if not self.times:
            return
        if self.interval:
            raise ValueError("give times or an interval, not both")
        if sorted(set(self.times)) != self.times:
            raise ValueError("times must rise")

    def _check_keys_that_depend_on_table(self) -> None:
        if self.window and not self.is_measured:
            raise ValueError("a window averages a table's series, and there is no table")
        if self.start is not None and not self.is_measured:
            raise ValueError("start: leaves out a table's first readings, and there is no table")
        if self.sampling and self.has_only_arrivals:
            raise ValueError("sampling: has no use, as there are only arrivals")
        if self.sampling and self.is_measured:
            raise ValueError("sampling: is for a twin experiment, and a table has its own times")

    def _check_keys_that_depend_on_sensors(self) -> None:
        if self.is_placed:
            if not self.variable or not self.noise:
                raise ValueError("sensors: a count or a list of places needs variable and noise beside it")
        elif self.variable or self.noise or self.instrument:
            raise ValueError(
                "variable, noise and instrument have no use, as the tables give each sensor's; remove them"
            )
        if self.candidates is not None and self.has_only_arrivals:
            raise ValueError(
                "candidates: read at the times of the other sensors, and there are only arrivals"
            )
        if self.span and not isinstance(self.sensors, int):
            raise ValueError("span: has no use without a count of sensors")


def checked_correlation_length(length: Any) -> float | None:
    """Check a correlation length that is given outside any case as a case's would be, and return it."""
    # The empty table only stands in for the one that the block requires.
    settings = validate(Observing, {"table": "", "correlation_length": length}, "")
    return settings.correlation_length
