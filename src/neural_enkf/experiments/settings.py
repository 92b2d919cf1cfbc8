"""What a case's file holds. docs/configuration.md explains each key."""

import math
from collections.abc import Iterable
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from neural_enkf.experiments.initial_conditions import INITIAL_CONDITIONS, InitialCondition
from neural_enkf.experiments.priors import Gaussian
from neural_enkf.filters.settings import Method
from neural_enkf.flows.boundaries import ENDS, End
from neural_enkf.network.settings import Shape
from neural_enkf.schema import Count, NonNegative, Number, Positive, Settings, Whole


def require_known(place: str, names: Iterable[str], allowed: Iterable[str]) -> None:
    allowed = list(allowed)
    for name in names:
        if name not in allowed:
            raise ValueError(f"{place}: unknown name '{name}'; allowed: {', '.join(allowed)}")


def _is_whole(number: float) -> bool:
    return abs(number - round(number)) < 1e-6


def _as_pairs(given: Any) -> Any:
    """One word stands for both ends of an axis, or of every axis."""
    given = [given] if isinstance(given, str) else given
    if not isinstance(given, list):
        return given
    for word in given:
        if isinstance(word, str) and word not in ENDS:
            raise ValueError(f"unknown kind '{word}'; allowed: {', '.join(ENDS)}")
    return [(ends, ends) if isinstance(ends, str) else ends for ends in given]


Boundaries = Annotated[list[tuple[End, End]], BeforeValidator(_as_pairs)]


class Box(Settings):
    lower: list[Number]
    upper: list[Number]

    @model_validator(mode="after")
    def _is_a_box(self) -> Self:
        if len(self.lower) != len(self.upper):
            raise ValueError("lower and upper must have one entry per axis")
        if any(low >= high for low, high in zip(self.lower, self.upper, strict=True)):
            raise ValueError("lower must be below upper")
        return self

    def holds(self, points: np.ndarray) -> np.ndarray:
        """For points (axis, ...)."""
        return np.transpose(((self.lower <= points.T) & (self.upper >= points.T)).all(axis=-1))


class Grid(Box):
    cells: list[Annotated[Count, Field(ge=4)]]
    points: Literal["centres", "nodes"] = "centres"

    @model_validator(mode="after")
    def _has_cells_per_axis(self) -> Self:
        if len(self.cells) != len(self.lower):
            raise ValueError("cells, lower and upper must have one entry per axis")
        return self

    def bins(self, counts: Iterable[int]) -> list[np.ndarray]:
        """Per axis, the centres of equal bins."""
        box = zip(self.lower, self.upper, counts, strict=True)
        return [low + (np.arange(count) + 0.5) * (high - low) / count for low, high, count in box]

    @property
    def axes(self) -> list[np.ndarray]:
        if self.points == "centres":
            return self.bins(self.cells)
        return [np.linspace(a, b, n + 1) for a, b, n in zip(self.lower, self.upper, self.cells, strict=True)]


class Solver(Settings):
    time_step: Positive
    end_time: Positive
    gamma: Annotated[Number, Field(gt=1)] = 1.4
    flux: Literal["roe", "lax-friedrichs"] = "roe"
    limiter: Literal["van-albada", "minmod"] = "van-albada"


class Truth(Settings):
    solution: Literal["solver", "exact"] = "solver"
    parameters: dict[str, Number]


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
    boundaries: Boundaries | None = None
    solids: list[Box] = Field(default_factory=list)
    solver: Solver | None = None
    truth: Truth
    members: Annotated[Count, Field(ge=2)]
    prior: Annotated[dict[str, Gaussian], Field(min_length=1)]
    estimate: list[str] = Field(default_factory=list)
    observations: Sensors
    rounding: Rounding = Rounding()
    floors: dict[str, Number] = Field(default_factory=dict)
    network: Shape
    store: Literal["members", "moments"] = "members"
    store_networks: bool = False
    sensitivity: dict[str, Gaussian] = Field(default_factory=dict)
    methods: dict[str, dict[str, Any]] = Field(default_factory=dict)

    @property
    def flow(self) -> InitialCondition:
        return INITIAL_CONDITIONS[self.initial_condition]

    @property
    def ends(self) -> list[tuple[End, End]]:
        """Per axis, the lower end and the upper."""
        usual: End = "periodic" if self.flow.equations == "burgers" else "open"
        ends = self.boundaries or [(usual, usual)]
        return ends * self.flow.dimensions if len(ends) == 1 else ends

    @property
    def solid(self) -> np.ndarray:
        """Per cell, ([y,] x)."""
        mesh = np.array(np.meshgrid(*self.grid.axes))
        return np.any([np.zeros(mesh.shape[1:], bool), *(box.holds(mesh) for box in self.solids)], axis=0)

    @property
    def sensor_positions(self) -> np.ndarray:
        """(axis, sensor), without those that would stand in a solid or in one of its cells."""
        span, count, axes = self.observations.span, self.observations.sensors, self.grid.axes
        rows = [np.linspace(*span, count)] * len(axes) if span else self.grid.bins([count] * len(axes))
        positions = np.array(np.meshgrid(*rows)).reshape(len(axes), -1)
        cells = [
            np.abs(axis - row[:, None]).argmin(axis=1) for axis, row in zip(axes, positions, strict=True)
        ]
        buried = np.any([self.solid[*cells[::-1]], *(box.holds(positions) for box in self.solids)], axis=0)
        return positions[:, ~buried]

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
        parameters = self.flow.parameters(self.truth.parameters)
        require_known("observations.variable", [self.observations.variable], self.flow.variables)
        require_known("floors", self.floors, self.flow.variables)
        require_known("truth.parameters", self.truth.parameters, parameters)
        require_known("prior", self.prior, parameters + ["gamma"] * (self.flow.equations == "euler"))
        require_known("estimate", self.estimate, self.prior)
        if "gamma" in self.prior and self.prior["gamma"].bounds[0] < 1:
            raise ValueError("prior.gamma.low: must be given, and be 1 or more")
        require_known("sensitivity", self.sensitivity, parameters)
        if missing := [name for name in parameters if name not in self.truth.parameters]:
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
    def _domain_suits_the_solver(self) -> Self:
        if len(self.ends) != self.flow.dimensions:
            raise ValueError(
                "boundaries: needs one entry per axis; for two different ends, write [[walls, open]]"
            )
        if any(ends.count("periodic") == 1 for ends in self.ends):
            raise ValueError("boundaries: an axis is periodic at both ends or at neither")
        if self.flow.equations != "euler" and (self.boundaries or self.solids):
            raise ValueError(f"boundaries, solids: only a gas has them, and {self.initial_condition} is none")
        if self.truth.solution == "exact" and (self.solids or self.ends != [("open", "open")]):
            raise ValueError("truth.solution: the exact solution needs open ends and no solids")
        if self.grid.points == "nodes" and any("periodic" in ends for ends in self.boundaries or []):
            raise ValueError("grid.points: a periodic axis needs centres")
        for index, box in enumerate(self.solids):
            if len(box.lower) != self.flow.dimensions:
                raise ValueError(f"solids.{index}: needs {self.flow.dimensions} axes")
            if not box.holds(np.array(np.meshgrid(*self.grid.axes))).any():
                raise ValueError(f"solids.{index}: holds the centre of no cell")
        if self.solids and not self.sensor_positions.size:
            raise ValueError("solids: they cover every sensor")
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
