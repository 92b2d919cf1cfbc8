"""The keys of a dam break, for the built-in shallow-water solver. docs/flume.md explains them."""

from collections.abc import Mapping
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from neural_enkf.models.flows.boundaries import End
from neural_enkf.models.grids import Boundaries, BuiltIn, Grid
from neural_enkf.support.schema import Number, Settings, require_known

PARAMETERS = ("level", "manning")
Pair = tuple[Number, Number]


class Channel(Settings):
    grid: Grid
    boundaries: Boundaries
    bed: Annotated[tuple[Pair, ...], Field(min_length=1)] = ((0, 0),)  # its height across the channel
    solids: list[Annotated[list[Pair], Field(min_length=3)]] = Field(default_factory=list)
    gate: Number
    tailwater: Number

    @model_validator(mode="after")
    def _is_a_channel(self) -> Self:
        if len(self.grid.cells) != 2 or self.grid.points != "centres":
            raise ValueError("grid: needs two axes, with centres")
        if len(self.boundaries) > 2 or not self.boundaries or any("periodic" in e for e in self.boundaries):
            raise ValueError("boundaries: must be open or walls, for all ends or per axis")
        if (np.diff([y for y, _ in self.bed]) <= 0).any():
            raise ValueError("bed: its places across the channel must rise")
        if not self.grid.lower[0] < self.gate < self.grid.upper[0]:
            raise ValueError("gate: must be inside the grid")
        return self


class Water(BuiltIn):
    water: Channel

    @property
    def cells(self) -> Grid:
        return self.water.grid

    @property
    def ends(self) -> list[tuple[End, End]]:
        return (self.water.boundaries * 2)[:2]

    @property
    def units(self) -> dict[str, str]:
        return {"h": "m", "u": "m/s", "v": "m/s"}

    def covered_by(self, corners: list[Pair], places: np.ndarray) -> np.ndarray:
        from matplotlib.path import Path as Polygon  # slow to import, and the workflow's start waits for us

        # A nudge settles the cells whose centres are on an edge the same way everywhere.
        nudged = np.moveaxis(places, 0, -1) + 1e-6 * np.array(self.cells.spacing)
        return Polygon(corners).contains_points(nudged.reshape(-1, 2)).reshape(places.shape[1:])

    def buries(self, places: np.ndarray) -> np.ndarray:
        covered = [self.covered_by(corners, places) for corners in self.water.solids]
        return np.any([np.zeros(places.shape[1:], bool), *covered], axis=0)

    def check_parameters(self, lowest: Mapping[str, Mapping[str, float]]) -> None:
        for key, block in lowest.items():
            require_known(key, block, PARAMETERS)
            if block.get("manning", 0) < 0:
                raise ValueError(f"{key}.manning: must not be negative; a prior needs low: 0, or log: true")
        if missing := [name for name in PARAMETERS if not any(name in block for block in lowest.values())]:
            raise ValueError(f"prior: missing {', '.join(missing)}")
