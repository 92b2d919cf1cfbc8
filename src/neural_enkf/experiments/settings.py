"""What a case's file holds. docs/configuration.md explains each key."""

import math
from collections.abc import Iterable
from statistics import NormalDist
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from neural_enkf.experiments.initial_conditions import INITIAL_CONDITIONS, InitialCondition
from neural_enkf.filters.settings import Method
from neural_enkf.network.settings import Shape
from neural_enkf.schema import Count, NonNegative, Number, Positive, Settings, Whole


def require_known(place: str, names: Iterable[str], allowed: Iterable[str]) -> None:
    allowed = list(allowed)
    for name in names:
        if name not in allowed:
            raise ValueError(f"{place}: unknown name '{name}'; allowed: {', '.join(allowed)}")


def _is_whole(number: float) -> bool:
    return abs(number - round(number)) < 1e-6


class Grid(Settings):
    cells: list[Annotated[Count, Field(ge=4)]]
    lower: list[Number]
    upper: list[Number]
    points: Literal["centres", "nodes"] = "centres"

    @model_validator(mode="after")
    def _is_a_box(self) -> Self:
        if not len(self.cells) == len(self.lower) == len(self.upper):
            raise ValueError("cells, lower and upper must have one entry per axis")
        if any(low >= high for low, high in zip(self.lower, self.upper, strict=True)):
            raise ValueError("lower must be below upper")
        return self


class Solver(Settings):
    time_step: Positive
    end_time: Positive
    gamma: Annotated[Number, Field(gt=1)] = 1.4
    flux: Literal["roe", "lax-friedrichs"] = "roe"
    limiter: Literal["van-albada", "minmod"] = "van-albada"


class Truth(Settings):
    solution: Literal["solver", "exact"] = "solver"
    parameters: dict[str, Number]


class Gaussian(Settings):
    mean: Number
    std: Positive
    low: Number | None = None
    high: Number | None = None
    zero_every: Count | None = None

    @property
    def bounds(self) -> tuple[float, float]:
        return -math.inf if self.low is None else self.low, math.inf if self.high is None else self.high

    @model_validator(mode="after")
    def _can_be_drawn(self) -> Self:
        low, high = map(NormalDist(self.mean, self.std).cdf, self.bounds)
        if high - low < 1e-3:
            raise ValueError("low and high must enclose at least 0.1% of the Gaussian")
        return self


class Noise(Settings):
    """sigma = max(relative * |value| + absolute, minimum)"""

    relative: NonNegative = 0.0
    absolute: NonNegative = 0.0
    minimum: NonNegative = 0.0

    @model_validator(mode="after")
    def _is_never_zero(self) -> Self:
        if self.absolute == self.minimum == 0:
            raise ValueError("absolute or minimum must be above 0, so that sigma never vanishes")
        return self


class Sensors(Settings):
    variable: str
    sensors: Count
    span: tuple[Number, Number] | None = None
    interval: Positive | None = None
    noise: Noise


class Rounding(Settings):
    sensors: Literal["exact", "up", "down"] = "exact"
    cycles: Literal["exact", "up", "down"] = "exact"


class Variant(Settings):
    noise: Positive = 1.0
    sensors: Positive = 1.0
    interval: Positive = 1.0


def _rounded(count: float, rounding: Rounding, key: str) -> int:
    rule = getattr(rounding, key)
    if not _is_whole(count) and rule == "exact":
        raise ValueError(f"{count:g} {key} is not a whole number; set rounding.{key} to up or down")
    whole = round(count) if _is_whole(count) else math.ceil(count) if rule == "up" else math.floor(count)
    if whole < 1:
        raise ValueError(f"{count:g} {key} is fewer than one")
    return whole


class Case(Settings):
    initial_condition: str
    grid: Grid
    solver: Solver | None = None
    truth: Truth
    members: Annotated[Count, Field(ge=2)]
    prior: Annotated[dict[str, Gaussian], Field(min_length=1)]
    observations: Sensors
    rounding: Rounding = Rounding()
    floors: dict[str, Number] = Field(default_factory=dict)
    network: Shape
    store_networks: bool = False
    sensitivity: dict[str, Gaussian] = Field(default_factory=dict)
    methods: dict[str, dict[str, Any]] = Field(default_factory=dict)

    @property
    def flow(self) -> InitialCondition:
        return INITIAL_CONDITIONS[self.initial_condition]

    @property
    def interval(self) -> float:
        return self.observations.interval or 0.0

    @property
    def cycles(self) -> int:
        return _rounded(self.solver.end_time / self.interval, self.rounding, "cycles") if self.solver else 1

    @property
    def steps_per_cycle(self) -> int:
        return round(self.interval / self.solver.time_step) if self.solver else 0

    @model_validator(mode="after")
    def _names_are_known(self) -> Self:
        require_known("initial_condition", [self.initial_condition], INITIAL_CONDITIONS)
        require_known("observations.variable", [self.observations.variable], self.flow.variables)
        require_known("floors", self.floors, self.flow.variables)
        require_known("truth.parameters", self.truth.parameters, self.flow.parameters)
        require_known("prior", self.prior, self.flow.parameters)
        require_known("sensitivity", self.sensitivity, self.flow.parameters)
        if missing := [name for name in self.flow.parameters if name not in self.truth.parameters]:
            raise ValueError(f"truth.parameters: missing {', '.join(missing)}")
        return self

    @model_validator(mode="after")
    def _suits_the_flow(self) -> Self:
        if len(self.grid.cells) != self.flow.dimensions:
            raise ValueError(f"grid: {self.initial_condition} needs {self.flow.dimensions} axes")
        if self.truth.solution == "exact" and self.initial_condition != "shock_tube":
            raise ValueError("truth.solution: only shock_tube has an exact solution; allowed: solver")
        span = self.observations.span
        if span and not max(self.grid.lower) <= span[0] < span[1] <= min(self.grid.upper):
            raise ValueError("observations.span: must be a rising pair inside the grid")
        for name, value in self.truth.parameters.items():
            if name.startswith(("rho_", "p_")):
                if value <= 0:
                    raise ValueError(f"truth.parameters.{name}: must be above 0 (got {value:g})")
                if name in self.prior and self.prior[name].bounds[0] < 0:
                    raise ValueError(f"prior.{name}.low: must be given, and be 0 or more")
        return self

    @model_validator(mode="after")
    def _times_fit(self) -> Self:
        moves = self.flow.equations is not None
        if not moves == bool(self.solver) == bool(self.interval):
            need = "needs both" if moves else "does not move, and takes neither"
            raise ValueError(f"solver, observations.interval: {self.initial_condition} {need}")
        if self.solver:
            step = self.solver.time_step
            if not _is_whole(self.interval / step) or self.steps_per_cycle < 1:
                fewer = max(1, math.floor(self.interval / step))
                raise ValueError(
                    f"observations.interval: {self.interval:g} must be a whole multiple of "
                    f"solver.time_step ({step:g}), such as {fewer * step:g} or {(fewer + 1) * step:g}"
                )
            try:
                _ = self.cycles
            except ValueError as error:
                raise ValueError(f"solver.end_time over observations.interval: {error}") from None
        return self

    def has(self, variant: Variant) -> bool:
        return variant.interval == 1 or self.solver is not None

    def varied(self, variant: Variant) -> dict[str, Any]:
        """The settings of one run: the variant applied, and what no run reads left out."""
        settings = self.model_dump(exclude={"methods", "sensitivity"})
        observations = settings["observations"]
        observations["noise"] = {k: v * variant.noise for k, v in observations["noise"].items()}
        observations["sensors"] = _rounded(
            observations["sensors"] * variant.sensors, self.rounding, "sensors"
        )
        if self.solver:
            observations["interval"] *= variant.interval
        return settings


class Experiment(Settings):
    """Everything that decides one run's result."""

    case_name: str
    variant: str
    method_name: str
    seed: Whole
    case: Case
    method: Method
