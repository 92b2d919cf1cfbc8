"""What the settings of the built-in models share: a grid, its ends and its solids."""

from abc import abstractmethod
from collections.abc import Iterable
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from neural_enkf.ensembles.datasets.options import StateOptions
from neural_enkf.models.flows.boundaries import ENDS, End
from neural_enkf.models.settings import LowestValues, ModelSettings
from neural_enkf.sensors.settings import Observing
from neural_enkf.support.schema import Count, Number, Settings, require_known

WHOLE_TOLERANCE = 1e-6  # how far rounding may have moved a count from a whole number


def is_whole(number: float) -> bool:
    """Return whether a number is whole but for rounding, as 0.3 / 0.1 is."""
    return abs(number - round(number)) < WHOLE_TOLERANCE


def _as_pairs(given: Any) -> Any:
    """Spell out the boundaries, where one word stands for both ends of an axis, or of every axis."""
    if isinstance(given, str):
        given = [given]
    if not isinstance(given, list):
        return given

    pairs = []
    for entry in given:
        if not isinstance(entry, str):
            pairs.append(entry)
        elif entry in ENDS:
            pairs.append((entry, entry))
        else:
            raise ValueError(f"unknown kind '{entry}'; allowed: {', '.join(ENDS)}")
    return pairs


Boundaries = Annotated[list[tuple[End, End]], BeforeValidator(_as_pairs)]


class Box(Settings):
    """A region whose sides are parallel to the axes.

    Attributes:
        lower: Its least coordinate along each axis, x first.
        upper: Its greatest coordinate along each axis.
    """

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
        """Return whether each of the points (axis, ...) is in the box or on its edge."""
        axis_last = points.T
        is_between = (self.lower <= axis_last) & (self.upper >= axis_last)
        return np.transpose(is_between.all(axis=-1))


class Grid(Box):
    """A box that is cut into equal cells.

    Attributes:
        cells: The number of cells along each axis.
        points: Whether the values stand at the cells' centres, or at the nodes between and around them.
    """

    cells: list[Annotated[Count, Field(ge=4)]]
    points: Literal["centres", "nodes"] = "centres"

    @model_validator(mode="after")
    def _has_cells_per_axis(self) -> Self:
        if len(self.cells) != len(self.lower):
            raise ValueError("cells, lower and upper must have one entry per axis")
        return self

    def bin_centres(self, counts: Iterable[int]) -> list[np.ndarray]:
        """Cut each axis into its count of equal bins, and return their centres along each axis."""
        centres = []
        for low, high, count in zip(self.lower, self.upper, counts, strict=True):
            centres.append(low + (np.arange(count) + 0.5) * (high - low) / count)
        return centres

    @property
    def axes(self) -> list[np.ndarray]:
        """The coordinates of the points along each axis, x first."""
        if self.points == "centres":
            return self.bin_centres(self.cells)
        nodes = []
        for low, high, count in zip(self.lower, self.upper, self.cells, strict=True):
            nodes.append(np.linspace(low, high, count + 1))
        return nodes

    @property
    def mesh(self) -> np.ndarray:
        """The coordinates of every point, as (axis, [y,] x)."""
        return np.array(np.meshgrid(*self.axes))

    @property
    def spacing(self) -> list[float]:
        """The width of a cell along each axis."""
        return list(np.subtract(self.upper, self.lower) / self.cells)


class BuiltIn(ModelSettings):
    """A model whose solver comes with the package, and whose grid is therefore known before it runs."""

    @property
    @abstractmethod
    def cells(self) -> Grid:
        """The grid on which the state is given."""

    @property
    @abstractmethod
    def ends(self) -> list[tuple[End, End]]:
        """The kinds of the lower end and the upper end of each axis."""

    @property
    @abstractmethod
    def units(self) -> dict[str, str]:
        """The unit of each variable, in the solver's order. It is empty for a variable with no unit."""

    @abstractmethod
    def is_in_solid(self, places: np.ndarray) -> np.ndarray:
        """Return whether each of the places (axis, ...) is in a solid."""

    @abstractmethod
    def _check_solver_parameters(self, lowest: LowestValues) -> None:
        """Raise a ValueError unless the parameters are those of this solver, and within its limits."""

    @property
    def solid(self) -> np.ndarray:
        """Whether each cell is solid, as ([y,] x)."""
        return self.is_in_solid(self.cells.mesh)

    def sensor_places(self, count: int, span: tuple[float, float] | None) -> np.ndarray:
        """Return the lattice (axis, sensor), without the sensors in a solid or in one of its cells."""
        axes = self.cells.axes
        if span:
            lattice_axes = [np.linspace(*span, count)] * len(axes)
        else:
            lattice_axes = self.cells.bin_centres([count] * len(axes))
        places = np.array(np.meshgrid(*lattice_axes)).reshape(len(axes), -1)

        nearest_cells = []
        for axis, coordinates in zip(axes, places, strict=True):
            distances = np.abs(axis - coordinates[:, None])
            nearest_cells.append(distances.argmin(axis=1))
        in_solid_cell = self.solid[tuple(reversed(nearest_cells))]  # the cells' order is (y, x)
        is_covered = in_solid_cell | self.is_in_solid(places)
        return places[:, ~is_covered]

    def check_parameters(self, lowest: LowestValues) -> None:
        self._check_solver_parameters(lowest)

    def check_case(
        self, members: int, start_time: float, options: StateOptions, observations: Observing
    ) -> None:
        if start_time:
            raise ValueError("start_time: a built-in model starts at 0; observations.clock shifts a record")
        for key, default in StateOptions():
            if key != "laws" and getattr(options, key) != default:
                raise ValueError(f"{key}: has no use here, as a built-in model knows its own state")
        self._check_sensors(observations)

    def _check_sensors(self, observations: Observing) -> None:
        if observations.variable:
            require_known("observations.variable", [observations.variable], self.units)
        if observations.span:
            first, last = observations.span
            if not max(self.cells.lower) <= first < last <= min(self.cells.upper):
                raise ValueError("observations.span: must be a rising pair inside the grid")
        if isinstance(observations.sensors, int):
            places = self.sensor_places(observations.sensors, observations.span)
            if not places.size:
                raise ValueError("solids: they cover every sensor")
