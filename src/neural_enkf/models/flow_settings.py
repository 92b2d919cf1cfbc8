"""The keys of a built-in gas, of Burgers' equation and of the tanh. docs/configuration.md explains them."""

from collections.abc import Mapping
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from neural_enkf.models.flows.boundaries import End
from neural_enkf.models.flows.initial_conditions import INITIAL_CONDITIONS, InitialCondition
from neural_enkf.models.grids import Boundaries, Box, BuiltIn, Grid
from neural_enkf.support.schema import Number, Positive, Settings, require_known


class Solver(Settings):
    time_step: Positive
    end_time: Positive | None = None
    gamma: Annotated[Number, Field(gt=1)] = 1.4
    flux: Literal["roe", "lax-friedrichs"] = "roe"
    limiter: Literal["van-albada", "minmod"] = "van-albada"


class Flow(BuiltIn):
    initial_condition: str
    grid: Grid
    boundaries: Boundaries | None = None
    solids: list[Box] = Field(default_factory=list)
    solver: Solver | None = None
    floors: dict[str, Number] = Field(default_factory=dict)
    store_networks: bool = False

    @property
    def start(self) -> InitialCondition:
        return INITIAL_CONDITIONS[self.initial_condition]

    @property
    def variables(self) -> tuple[str, ...]:
        return self.start.variables

    @property
    def dimensions(self) -> int:
        return self.start.dimensions

    @property
    def headline(self) -> str:
        """The variable by which methods are compared: the pressure, if there is one."""
        return self.variables[-1]

    @property
    def positive(self) -> tuple[bool, ...]:
        return tuple(name in ("rho", "p") for name in self.variables)

    @property
    def gas(self) -> dict[str, float]:
        """What the solver's block gives the members as a parameter."""
        return {"gamma": self.solver.gamma} if self.solver and self.start.equations == "euler" else {}

    @property
    def cells(self) -> Grid:
        return self.grid

    @property
    def units(self) -> dict[str, str]:
        return dict.fromkeys(self.variables, "")

    @property
    def ends(self) -> list[tuple[End, End]]:
        usual: End = "periodic" if self.start.equations == "burgers" else "open"
        ends = self.boundaries or [(usual, usual)]
        return ends * self.dimensions if len(ends) == 1 else ends

    def buries(self, places: np.ndarray) -> np.ndarray:
        return np.any([np.zeros(places.shape[1:], bool), *(box.holds(places) for box in self.solids)], axis=0)

    @model_validator(mode="after")
    def _suits_the_solver(self) -> Self:
        require_known("initial_condition", [self.initial_condition], INITIAL_CONDITIONS)
        require_known("floors", self.floors, self.variables)
        if bool(self.solver) != bool(self.start.equations):
            need = "does not move, and takes none" if self.solver else "needs one"
            raise ValueError(f"solver: {self.initial_condition} {need}")
        if len(self.grid.cells) != self.dimensions:
            raise ValueError(f"grid: {self.initial_condition} needs {self.dimensions} axes")
        if len(self.ends) != self.dimensions:
            raise ValueError(
                "boundaries: needs one entry per axis; for two different ends, write [[walls, open]]"
            )
        if any(ends.count("periodic") == 1 for ends in self.ends):
            raise ValueError("boundaries: an axis is periodic at both ends or at neither")
        if not self.gas and (self.boundaries or self.solids):
            raise ValueError(f"boundaries, solids: only a gas has them, and {self.initial_condition} is none")
        if self.grid.points == "nodes" and any("periodic" in ends for ends in self.boundaries or []):
            raise ValueError("grid.points: a periodic axis needs centres")
        for index, box in enumerate(self.solids):
            if len(box.lower) != self.dimensions:
                raise ValueError(f"solids.{index}: needs {self.dimensions} axes")
            if not box.holds(np.array(np.meshgrid(*self.grid.axes))).any():
                raise ValueError(f"solids.{index}: holds the centre of no cell")
        return self

    def check_parameters(self, lowest: Mapping[str, Mapping[str, float]]) -> None:
        given = {name for block in lowest.values() for name in block}
        needed = self.start.parameters(given)
        for key, block in lowest.items():
            require_known(key, block, [*needed, *self.gas])
            for name, value in block.items():
                least = 1 if name == "gamma" else 0 if name.startswith(("rho_", "p_")) else -np.inf
                if key == "prior" and value < least:
                    raise ValueError(f"prior.{name}.low: must be given, and be {least} or more")
                if key not in ("prior", "sensitivity") and value <= least:
                    raise ValueError(f"{key}.{name}: must be above {least} (got {value:g})")
        if missing := [name for name in needed if name not in given]:
            raise ValueError(
                f"truth.parameters: missing {', '.join(missing)}; or give them in prior or known"
            )
