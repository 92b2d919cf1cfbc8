"""What the settings of the built-in flows share: a grid, its ends and its solids."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from neural_enkf.models.flows.boundaries import ENDS, End
from neural_enkf.models.settings import ModelSettings
from neural_enkf.support.schema import Count, Number, Settings


def is_whole(number: float) -> bool:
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

    @property
    def spacing(self) -> list[float]:
        return list(np.subtract(self.upper, self.lower) / self.cells)


class BuiltIn(ModelSettings):
    @property
    @abstractmethod
    def cells(self) -> Grid: ...

    @property
    @abstractmethod
    def ends(self) -> list[tuple[End, End]]:
        """Per axis, the lower end and the upper."""

    @property
    @abstractmethod
    def units(self) -> dict[str, str]:
        """By variable, in the solver's order."""

    @abstractmethod
    def buries(self, places: np.ndarray) -> np.ndarray:
        """Which of the places (axis, ...) are in a solid."""

    @abstractmethod
    def check_parameters(self, lowest: Mapping[str, Mapping[str, float]]) -> None:
        """`lowest` has, per block of the case, the least value that it allows each of its parameters."""

    @property
    def solid(self) -> np.ndarray:
        """Per cell, ([y,] x)."""
        return self.buries(np.array(np.meshgrid(*self.cells.axes)))

    def sensor_places(self, count: int, span: tuple[float, float] | None) -> np.ndarray:
        """(axis, sensor), without those that would stand in a solid or in one of its cells."""
        axes = self.cells.axes
        rows = [np.linspace(*span, count)] * len(axes) if span else self.cells.bins([count] * len(axes))
        places = np.array(np.meshgrid(*rows)).reshape(len(axes), -1)
        cells = [np.abs(axis - row[:, None]).argmin(axis=1) for axis, row in zip(axes, places, strict=True)]
        return places[:, ~(self.solid[*cells[::-1]] | self.buries(places))]
