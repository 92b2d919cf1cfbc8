"""The keys of a dam break, for the built-in shallow-water solver. docs/flume.md explains them."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from neural_enkf.models.flows.boundaries import End
from neural_enkf.models.grids import Boundaries, BuiltIn, Grid
from neural_enkf.models.settings import LowestValues, ModelPart
from neural_enkf.support.schema import Number, Settings, require_known

PARAMETERS = ("level", "manning")  # the water's level behind the gate, and Manning's coefficient of friction
# Of a cell's width. Such a shift settles the cells whose centres are on a solid's edge alike everywhere.
EDGE_SHIFT = 1e-6

Pair = tuple[Number, Number]


class Channel(Settings):
    """A channel along x, with a gate across it that vanishes at the time 0. All lengths are in metres.

    Attributes:
        grid: The domain and its cells.
        boundaries: The ends, for both axes or for each.
        bed: The bed's profile across the channel, as pairs of y and its height there.
        solids: The obstacles, each as the corners (x, y) of a polygon.
        gate: The x of the gate.
        tailwater: The water's level beyond the gate.
    """

    grid: Grid
    boundaries: Boundaries
    bed: Annotated[tuple[Pair, ...], Field(min_length=1)] = ((0, 0),)
    solids: list[Annotated[list[Pair], Field(min_length=3)]] = Field(default_factory=list)
    gate: Number
    tailwater: Number

    @model_validator(mode="after")
    def _is_a_channel(self) -> Self:
        if len(self.grid.cells) != 2 or self.grid.points != "centres":
            raise ValueError("grid: needs two axes, with centres")
        has_ring = any("periodic" in pair for pair in self.boundaries)
        if has_ring or len(self.boundaries) not in (1, 2):
            raise ValueError("boundaries: must be open or walls, for all ends or per axis")
        bed_places = [y for y, _ in self.bed]
        if (np.diff(bed_places) <= 0).any():
            raise ValueError("bed: its places across the channel must rise")
        if not self.grid.lower[0] < self.gate < self.grid.upper[0]:
            raise ValueError("gate: must be inside the grid")
        return self


class Water(BuiltIn):
    """A dam break in shallow water, in the channel that the key `water` describes."""

    water: Channel

    @property
    def time_unit(self) -> str:
        return "s"

    @property
    def length_unit(self) -> str:
        return "m"

    @property
    def code_parts(self) -> set[ModelPart]:
        return {"built-in", "water"}

    @property
    def cells(self) -> Grid:
        return self.water.grid

    @property
    def ends(self) -> list[tuple[End, End]]:
        boundaries = self.water.boundaries
        return [boundaries[0], boundaries[-1]]  # a single entry holds for both axes

    @property
    def units(self) -> dict[str, str]:
        return {"h": "m", "u": "m/s", "v": "m/s"}

    @property
    def known_units(self) -> dict[str, str]:
        return self.units | {"level": "m", "manning": "s/m^(1/3)"}

    def covered_by(self, corners: list[Pair], places: np.ndarray) -> np.ndarray:
        """Return whether each of the places (axis, ...) is in the polygon with these corners."""
        from matplotlib.path import Path as Polygon  # slow to import, and the workflow's start waits for us

        shifted = np.moveaxis(places, 0, -1) + EDGE_SHIFT * np.array(self.cells.spacing)
        is_inside = Polygon(corners).contains_points(shifted.reshape(-1, 2))
        return is_inside.reshape(places.shape[1:])

    def is_in_solid(self, places: np.ndarray) -> np.ndarray:
        is_inside = np.zeros(places.shape[1:], bool)
        for corners in self.water.solids:
            is_inside |= self.covered_by(corners, places)
        return is_inside

    def _check_solver_parameters(self, lowest: LowestValues) -> None:
        given: set[str] = set()
        for block, values in lowest.items():
            require_known(block, values, PARAMETERS)
            if values.get("manning", 0) < 0:
                raise ValueError(f"{block}.manning: must not be negative; a prior needs low: 0, or log: true")
            given.update(values)

        missing = [name for name in PARAMETERS if name not in given]
        if missing:
            raise ValueError(f"prior: missing {', '.join(missing)}")
