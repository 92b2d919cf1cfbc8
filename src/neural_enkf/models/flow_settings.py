"""The keys of a built-in gas, of Burgers' equation and of the tanh. docs/configuration.md explains them."""

import math
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from neural_enkf.models.flows.boundaries import End
from neural_enkf.models.flows.initial_conditions import INITIAL_CONDITIONS, InitialCondition
from neural_enkf.models.grids import Boundaries, Box, BuiltIn, Grid
from neural_enkf.models.settings import LowestValues, ModelPart
from neural_enkf.support.schema import Number, Positive, Settings, require_known


class Solver(Settings):
    """How a flow is advanced. The last three keys matter only for a gas.

    Attributes:
        time_step: The length of a step, which the solver subdivides where stability needs it.
        end_time: The time at which a run ends, unless its observations say otherwise.
        gamma: The ratio of the specific heats, for the members that have no other.
        flux: The numerical flux between two cells.
        limiter: The limiter of the slopes within a cell.
    """

    time_step: Positive
    end_time: Positive | None = None
    gamma: Annotated[Number, Field(gt=1)] = 1.4
    flux: Literal["roe", "lax-friedrichs"] = "roe"
    limiter: Literal["van-albada", "minmod"] = "van-albada"


class Flow(BuiltIn):
    """A flow without units, as in the paper: a gas, Burgers' equation, or a profile that does not move.

    Attributes:
        initial_condition: The name of the start, which decides the equations, variables and parameters.
        grid: The domain and its cells.
        boundaries: A gas's ends, for all axes or for each. They are open by default.
        solids: The obstacles in a gas.
        solver: How the flow is advanced, if it moves.
        floors: The least value that an analysis may have, by variable.
        store_networks: Whether a run stores the weights of the forecast's networks, and their fits.
    """

    initial_condition: str
    grid: Grid
    boundaries: Boundaries | None = None
    solids: list[Box] = Field(default_factory=list)
    solver: Solver | None = None
    floors: dict[str, Number] = Field(default_factory=dict)
    store_networks: bool = False

    @property
    def start(self) -> InitialCondition:
        """The initial condition that the case names."""
        return INITIAL_CONDITIONS[self.initial_condition]

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the variables, in the solver's order."""
        return self.start.variables

    @property
    def dimensions(self) -> int:
        """The number of axes in space."""
        return self.start.dimensions

    @property
    def positive(self) -> tuple[bool, ...]:
        """Whether each variable must stay above zero, as the density and the pressure must."""
        return tuple(name in ("rho", "p") for name in self.variables)

    @property
    def gas(self) -> dict[str, float]:
        """The gas's gamma as a parameter. It is empty for a flow that is no gas."""
        if self.solver and self.start.equations == "euler":
            return {"gamma": self.solver.gamma}
        return {}

    @property
    def name(self) -> str:
        return self.initial_condition

    @property
    def can_be_benchmark(self) -> bool:
        return True

    @property
    def has_exact_solution(self) -> bool:
        is_unobstructed = not self.solids and self.ends == [("open", "open")]
        return self.initial_condition == "shock_tube" and is_unobstructed

    @property
    def moves(self) -> bool:
        return self.solver is not None

    @property
    def time_step(self) -> float | None:
        return self.solver.time_step if self.solver else None

    @property
    def end_time(self) -> float | None:
        return self.solver.end_time if self.solver else None

    @property
    def default_parameters(self) -> dict[str, float]:
        return self.gas

    @property
    def headline(self) -> str:
        """The variable by which methods are compared: the pressure, if there is one."""
        return self.variables[-1]

    @property
    def code_parts(self) -> set[ModelPart]:
        parts: set[ModelPart] = {"built-in", "flow"}
        if self.start.equations:
            parts.add(self.start.equations)
        return parts

    @property
    def cells(self) -> Grid:
        return self.grid

    @property
    def units(self) -> dict[str, str]:
        return dict.fromkeys(self.variables, "")

    @property
    def ends(self) -> list[tuple[End, End]]:
        default: End = "periodic" if self.start.equations == "burgers" else "open"
        ends = self.boundaries or [(default, default)]
        if len(ends) == 1:
            return ends * self.dimensions
        return ends

    def is_in_solid(self, places: np.ndarray) -> np.ndarray:
        is_inside = np.zeros(places.shape[1:], bool)
        for box in self.solids:
            is_inside |= box.holds(places)
        return is_inside

    @model_validator(mode="after")
    def _suits_the_initial_condition(self) -> Self:
        require_known("initial_condition", [self.initial_condition], INITIAL_CONDITIONS)
        require_known("floors", self.floors, self.variables)
        if self.solver and not self.start.equations:
            raise ValueError(f"solver: {self.initial_condition} does not move, and takes none")
        if self.start.equations and not self.solver:
            raise ValueError(f"solver: {self.initial_condition} needs one")
        if len(self.grid.cells) != self.dimensions:
            raise ValueError(f"grid: {self.initial_condition} needs {self.dimensions} axes")
        self._check_boundaries()
        self._check_solids()
        return self

    def _check_boundaries(self) -> None:
        if len(self.ends) != self.dimensions:
            raise ValueError(
                "boundaries: needs one entry per axis; for two different ends, write [[walls, open]]"
            )
        if any(pair.count("periodic") == 1 for pair in self.ends):
            raise ValueError("boundaries: an axis is periodic at both ends or at neither")
        if not self.gas and (self.boundaries or self.solids):
            raise ValueError(f"boundaries, solids: only a gas has them, and {self.initial_condition} is none")
        asks_for_ring = any("periodic" in pair for pair in self.boundaries or [])
        if asks_for_ring and self.grid.points == "nodes":
            raise ValueError("grid.points: a periodic axis needs centres")

    def _check_solids(self) -> None:
        for index, box in enumerate(self.solids):
            if len(box.lower) != self.dimensions:
                raise ValueError(f"solids.{index}: needs {self.dimensions} axes")
            if not box.holds(self.grid.mesh).any():
                raise ValueError(f"solids.{index}: holds the centre of no cell")

    def _check_solver_parameters(self, lowest: LowestValues) -> None:
        given: set[str] = set()
        for values in lowest.values():
            given.update(values)
        needed = self.start.parameters(given)

        for block, values in lowest.items():
            require_known(block, values, [*needed, *self.gas])
            for name, value in values.items():
                _check_lowest_value(block, name, value)

        missing = [name for name in needed if name not in given]
        if missing:
            raise ValueError(
                f"truth.parameters: missing {', '.join(missing)}; or give them in prior or known"
            )


def _lower_limit(parameter: str) -> float:
    """Return the value that a parameter must stay above, for the gas to be physical."""
    if parameter == "gamma":
        return 1
    if parameter.startswith(("rho_", "p_")):
        return 0
    return -math.inf


def _check_lowest_value(block: str, parameter: str, value: float) -> None:
    """Refuse a value that is too low. A prior's bound may be the limit itself, as no draw reaches it."""
    limit = _lower_limit(parameter)
    if block == "prior" and value < limit:
        raise ValueError(f"prior.{parameter}.low: must be given, and be {limit} or more")
    if block not in ("prior", "sensitivity") and value <= limit:
        raise ValueError(f"{block}.{parameter}: must be above {limit} (got {value:g})")
