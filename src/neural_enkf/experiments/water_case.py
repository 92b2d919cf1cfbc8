"""A measured dam break, for the built-in shallow-water solver. docs/flume.md explains each key."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from neural_enkf.experiments.measured_case import MeasuredCase, MeasuredExperiment
from neural_enkf.experiments.settings import Boundaries, Grid, require_known
from neural_enkf.flows.boundaries import Domain
from neural_enkf.schema import Number, Settings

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

    @property
    def spacing(self) -> list[float]:
        return list(np.subtract(self.grid.upper, self.grid.lower) / self.grid.cells)

    @property
    def heights(self) -> np.ndarray:
        """Of the bed, (y, x)."""
        return np.interp(np.meshgrid(*self.grid.axes)[1], *np.transpose(self.bed))

    def covered_by(self, corners: list[Pair]) -> np.ndarray:
        from matplotlib.path import Path as Polygon  # slow to import, and the workflow's start waits for us

        # A nudge settles the cells whose centres are on an edge the same way everywhere.
        centres = np.stack(np.meshgrid(*self.grid.axes), axis=-1) + 1e-6 * np.array(self.spacing)
        return Polygon(corners).contains_points(centres.reshape(-1, 2)).reshape(centres.shape[:2])

    def domain(self) -> Domain:
        solid = np.any([np.zeros(self.grid.cells[::-1], bool), *map(self.covered_by, self.solids)], axis=0)
        return Domain(solid, (self.boundaries * 2)[:2])

    def at_rest(self, level: float) -> np.ndarray:
        """(h, u, v) over (y, x), as the gate opens."""
        behind = np.clip(0.5 + (self.gate - self.grid.axes[0]) / self.spacing[0], 0, 1)
        high, low = (np.maximum(surface - self.heights, 0) for surface in (level, self.tailwater))
        return np.array([low + behind * (high - low), 0 * low, 0 * low])


class WaterCase(MeasuredCase):
    water: Channel
    reference: dict[str, Number] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _has_what_the_solver_needs(self) -> Self:
        require_known("prior", self.prior, PARAMETERS)
        require_known("reference", self.reference, PARAMETERS)
        if missing := [name for name in PARAMETERS if name not in self.prior]:
            raise ValueError(f"prior: missing {', '.join(missing)}")
        if self.prior["manning"].bounds[0] < 0:
            raise ValueError("prior.manning: must not be negative; give low: 0, or log: true")
        if not self.observations.table:
            raise ValueError("observations.table: is missing")
        return self

    @property
    def true_values(self) -> dict[str, float]:
        return self.reference


class WaterExperiment(MeasuredExperiment):
    case: WaterCase
