"""The one schema of a case: a model, a prior and observations. docs/configuration.md explains each key."""

import math
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, TypeAdapter, ValidationInfo, model_serializer, model_validator

from neural_enkf.ensembles.datasets.options import StateOptions
from neural_enkf.methods.network.settings import Shape
from neural_enkf.models.flow_settings import Flow
from neural_enkf.models.grids import BuiltIn, is_whole
from neural_enkf.models.settings import Commands, Functions, OwnModel
from neural_enkf.models.tube_settings import Tube
from neural_enkf.models.water_settings import Water
from neural_enkf.runs.cases.priors import Gaussian
from neural_enkf.sensors.settings import Observing
from neural_enkf.support.schema import (
    Count,
    NonNegative,
    Number,
    Positive,
    Settings,
    refuse_unknown_keys,
    require_known,
)

Parameter = Annotated[str, Field(pattern=r"^[A-Za-z_][A-Za-z0-9_]*$")]
# A built-in model's keys stand beside the case's own. This is the key that marks each kind.
BUILT_IN: dict[str, type[BuiltIn]] = {"initial_condition": Flow, "water": Water, "tube": Tube}
STORED_NAMES = {"x", "y", "z", "time", "stage", "variable", "sensor", "seconds", "observation", "predicted"}
STORED_NAMES |= {"member", "cycle", "innovation", "collapsed", "trace", "trace_time", "model_error"}


class Truth(Settings):
    solution: Literal["solver", "exact"] = "solver"
    parameters: dict[str, Number]


class Rounding(Settings):
    sensors: Literal["exact", "up", "down"] = "exact"
    cycles: Literal["exact", "up", "down"] = "exact"

    def of(self, key: str, count: float) -> int:
        rule = getattr(self, key)
        if not is_whole(count) and rule == "exact":
            raise ValueError(f"{count:g} {key} is not a whole number; set rounding.{key} to up or down")
        whole = round(count) if is_whole(count) else math.ceil(count) if rule == "up" else math.floor(count)
        if whole < 1:
            raise ValueError(f"{count:g} {key} is fewer than one")
        return whole


class Variant(Settings):
    noise: Positive = 1.0
    sensors: Positive = 1.0
    interval: Positive = 1.0


def _as_model(given: Any, info: ValidationInfo) -> Any:
    if isinstance(given, Settings):
        return given
    keys = given if isinstance(given, dict) else {}
    in_python = "python" in keys or any(callable(keys.get(name)) for name in ("start", "advance"))
    return (Functions if in_python else Commands).model_validate(given, context=info.context)


def _as_truth(given: Any) -> Any:
    """The parameters may stand alone."""
    if isinstance(given, dict) and not isinstance(given.get("parameters"), dict) and "solution" not in given:
        return {"parameters": TypeAdapter(dict[str, Number]).validate_python(given)}
    return given


class Case(StateOptions):
    model: Annotated[Flow | Water | Tube | Commands | Functions, BeforeValidator(_as_model)]
    members: Annotated[Count, Field(ge=2)]
    prior: dict[Parameter, Gaussian] = Field(default_factory=dict)
    known: dict[Parameter, Number] = Field(default_factory=dict)
    estimate: list[str] = Field(default_factory=list)
    truth: Annotated[Truth | None, BeforeValidator(_as_truth)] = None
    reference: dict[str, Number] = Field(default_factory=dict)
    observations: Observing
    start_time: NonNegative = 0.0
    forecast_to: Positive | None = None
    check: bool = True
    rounding: Rounding = Rounding()
    network: Shape | None = None
    baseline: bool | None = None
    store: Literal["members", "moments"] = "members"
    sensitivity: dict[str, Gaussian] = Field(default_factory=dict)
    methods: dict[str, dict[str, Any]] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _gather_a_built_in_model(cls, given: Any) -> Any:
        if not isinstance(given, dict) or "model" in given:
            return given
        if not (kind := next((kind for key, kind in BUILT_IN.items() if key in given), None)):
            raise ValueError(f"has no model: it needs one of the keys {', '.join(BUILT_IN)} and model")
        refuse_unknown_keys(given, [*kind.model_fields, *(key for key in cls.model_fields if key != "model")])
        rest = dict(given)
        model = kind.model_validate({key: rest.pop(key) for key in kind.model_fields if key in rest})
        return rest | {"model": model}

    @model_serializer(mode="wrap")
    def _as_it_is_written(self, plain: Any) -> dict[str, Any]:
        keys = plain(self)
        return keys.pop("model", {}) | keys if isinstance(self.model, BuiltIn) else keys

    @property
    def flow(self) -> Flow:
        assert isinstance(self.model, Flow)
        return self.model

    @property
    def is_benchmark(self) -> bool:
        """A twin experiment as in the paper: a built-in flow, and a lattice of sensors that are all used."""
        seen = self.observations
        plain = isinstance(seen.sensors, int) and not (
            seen.is_measured or seen.times or seen.withheld or seen.sampling or self.forecast_to
        )
        return plain and isinstance(self.model, Flow)

    @property
    def runs_baseline(self) -> bool:
        return self.truth is None if self.baseline is None else self.baseline

    @property
    def true_values(self) -> dict[str, float]:
        """Those of the true run. No member that draws a parameter is told its true value."""
        gas = self.model.gas if isinstance(self.model, Flow) else {}
        return gas | self.known | (self.truth.parameters if self.truth else {})

    @property
    def known_values(self) -> dict[str, float]:
        """What all members have of the parameters that they do not draw."""
        gas = self.model.gas if isinstance(self.model, Flow) else {}
        return {k: v for k, v in (self.true_values | gas | self.known).items() if k not in self.prior}

    @property
    def end(self) -> float | None:
        """The time after which there is no analysis, if the case sets one."""
        seen, solver = self.observations, getattr(self.model, "solver", None)
        if seen.end or seen.times or not (solver and solver.end_time):
            return seen.end or (seen.times[-1] if seen.times else None)
        if seen.is_measured or not seen.interval:
            return solver.end_time
        return seen.interval * self.rounding.of("cycles", solver.end_time / seen.interval)

    @property
    def sensor_places(self) -> np.ndarray | None:
        """(axis, sensor), unless a table has them."""
        seen = self.observations
        if isinstance(seen.sensors, int) and isinstance(self.model, BuiltIn):
            return self.model.sensor_places(seen.sensors, seen.span)
        return np.transpose(seen.sensors) if seen.is_placed else None

    @property
    def cycles(self) -> int:
        """Of a benchmark."""
        return round((self.end or 1) / (self.observations.interval or 1))

    @property
    def gives_traces(self) -> bool:
        return bool(self.model.traces) if isinstance(self.model, Commands) else self.moves

    @property
    def moves(self) -> bool:
        return not isinstance(self.model, Flow) or self.model.solver is not None

    @model_validator(mode="after")
    def _parameters_fit(self) -> Self:
        require_known("estimate", self.estimate, self.prior)
        require_known("reference", self.reference, [*self.prior, *self.known])
        if len(set(self.estimate)) < len(self.estimate):
            raise ValueError("estimate: a name is given twice")
        if taken := set(self.estimate) & STORED_NAMES:
            raise ValueError(f"estimate: states.nc has a {min(taken)} of its own; choose another name")
        if twice := set(self.known) & set(self.prior):
            raise ValueError(f"known.{min(twice)}: has a prior too")
        true = self.truth.parameters if self.truth else {}
        if isinstance(self.model, BuiltIn):
            priors = {"prior": self.prior, "sensitivity": self.sensitivity}
            lowest = {
                key: {name: own.bounds[0] for name, own in block.items()} for key, block in priors.items()
            }
            self.model.check_parameters({"truth.parameters": true, "known": self.known, **lowest})
            if not self.prior:
                raise ValueError("prior: is missing, and all members would be the same")
        else:
            require_known("truth", true, [*self.prior, *self.known])
        if self.truth and (missing := [name for name in self.prior if name not in self.true_values]):
            raise ValueError(f"truth: missing {', '.join(missing)}")
        return self

    @model_validator(mode="after")
    def _suits_its_model(self) -> Self:
        model, seen = self.model, self.observations
        if self.truth is None and not seen.is_measured:
            raise ValueError("observations.table: is missing, and there is no truth to observe instead")
        is_open_tube = (
            isinstance(model, Flow) and model.initial_condition == "shock_tube" and not model.solids
        )
        if (
            self.truth
            and self.truth.solution == "exact"
            and not (is_open_tube and self.flow.ends == [("open", "open")])
        ):
            raise ValueError(
                "truth.solution: only shock_tube, with open ends and no solids, has an exact one"
            )
        if isinstance(model, OwnModel):
            if (model.least_members or 0) > self.members:
                raise ValueError(f"model.least_members: is more than the {self.members} members")
            if isinstance(seen.sensors, int):
                raise ValueError("observations.sensors: a count needs a built-in grid; list their places")
            return self
        if self.start_time:
            raise ValueError("start_time: a built-in model starts at 0; observations.clock shifts a record")
        if told := [key for key, value in StateOptions() if getattr(self, key) != value]:
            raise ValueError(f"{told[0]}: has no use here, as a built-in model knows its own state")
        require_known("observations.variable", filter(None, [seen.variable]), model.units)
        if seen.span and not max(model.cells.lower) <= seen.span[0] < seen.span[1] <= min(model.cells.upper):
            raise ValueError("observations.span: must be a rising pair inside the grid")
        if isinstance(seen.sensors, int) and not model.sensor_places(seen.sensors, seen.span).size:
            raise ValueError("solids: they cover every sensor")
        return self

    @model_validator(mode="after")
    def _times_fit(self) -> Self:
        interval, solver = self.observations.interval, getattr(self.model, "solver", None)
        if self.forecast_to and not self.moves:
            raise ValueError(f"forecast_to: {self.flow.initial_condition} does not move")
        if min(self.observations.times or [self.observations.end or np.inf]) <= self.start_time:
            raise ValueError(
                f"start_time: {self.start_time:g} must be before the observations' times and end"
            )
        if self.observations.is_measured or self.observations.times:
            return self
        if solver and interval and not (is_whole(steps := interval / solver.time_step) and steps > 0.5):
            step, fewer = solver.time_step, max(1, math.floor(steps))
            raise ValueError(
                f"observations.interval: {interval:g} must be a whole multiple of "
                f"solver.time_step ({step:g}), such as {fewer * step:g} or {(fewer + 1) * step:g}"
            )
        try:
            has_times = bool(self.end and interval)
        except ValueError as error:
            raise ValueError(f"solver.end_time over observations.interval: {error}") from None
        if self.moves and not has_times:
            raise ValueError("observations: a twin experiment needs times, or an interval and an end")
        if interval and not self.moves:
            raise ValueError(
                f"observations.interval: {self.flow.initial_condition} does not move, and takes none"
            )
        return self

    def has(self, variant: Variant) -> bool:
        return variant == Variant() or (self.is_benchmark and (variant.interval == 1 or self.moves))

    def varied(self, variant: Variant) -> dict[str, Any]:
        """The settings of one run: the variant applied, and what no run reads left out."""
        seen = dict(self.observations)
        if variant != Variant():
            seen["noise"] = {key: value * variant.noise for key, value in seen["noise"]}
            seen["sensors"] = self.rounding.of("sensors", seen["sensors"] * variant.sensors)
            seen["interval"] = seen["interval"] and seen["interval"] * variant.interval
        return dict(self) | {"observations": seen, "methods": {}, "sensitivity": {}}
