"""Which dimensions of a variable are space, and which coordinate it has along each axis."""

import re
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from neural_enkf.ensembles.datasets.axes import AXES, Axes
from neural_enkf.ensembles.datasets.times import is_time
from neural_enkf.ensembles.formats.conventions import plain_name
from neural_enkf.errors import InputError

# A dimension counts components if it has such a name, or if its few labels count up from 0 or 1.
COMPONENT_NAME = re.compile(r"(?i)comp|vec|dim$|dir|spec|tracer|phase|var|eqn|field")
MOST_COMPONENTS = 9

# These tell the heights of a surface from the third coordinate of a volume.
FEWEST_SURFACE_NODES = 10
SAMPLED_NODES = 2000  # about this many nodes are compared with their nearest neighbours
FLAT = 1e-9  # heights that vary by less than this share of the other coordinates' range are one level
SAME_PLACE = 1e-6  # nodes that are nearer than this share of the longest axis stand above each other
SMOOTH = 0.3  # a surface's mean step between neighbours is below this share of its standard deviation


@dataclass(frozen=True)
class VariableGrid:
    """The grid on which one variable stands.

    Attributes:
        dimensions: Its dimensions of space, in the variable's own order. Any other dimension that it spans
            counts components, such as those of a vector.
        coordinates: By axis (x, y or z), the name of the coordinate.
    """

    dimensions: tuple[str, ...]
    coordinates: dict[str, str]

    def positions(self, axes: Axes) -> dict[str, xr.Variable]:
        """Return each node's position by axis, over all of `dimensions`. `axes` are the Dataset's."""
        sizes = {dimension: axes.dataset.sizes[dimension] for dimension in self.dimensions}
        return {axis: axes.positions(name).set_dims(sizes) for axis, name in self.coordinates.items()}


class GridFinder:
    """Chooses each variable's coordinates among the candidates that `axes` holds."""

    def __init__(self, axes: Axes) -> None:
        self.axes = axes
        self.dataset = axes.dataset
        self._beds: dict[tuple[str, ...], bool] = {}  # what `_has_bed` found, by the coordinates' names

    def grid_of(self, name: str) -> VariableGrid:
        """Return the grid of the variable of this name.

        Raises:
            InputError: If one of its coordinates is not finite.
        """
        spans = self.axes.spans(name)
        coordinates = self._best_candidates(spans)
        coordinates = self._without_second_coordinates(coordinates, spans)
        if self._has_bed(coordinates):
            del coordinates["z"]
        coordinates = self._with_unmarked_coordinates(coordinates, spans)
        coordinates = self._lettered_as_in_table(coordinates)

        for coordinate in coordinates.values():
            if not np.isfinite(self.axes.values(coordinate).values).all():
                raise InputError(f"{self.axes.source}: the coordinate {coordinate} must hold finite numbers")
        covered = self._covered_dimensions(coordinates)
        dimensions = tuple(dimension for dimension in spans if dimension in covered)
        return VariableGrid(dimensions, dict(sorted(coordinates.items())))

    def _covered_dimensions(self, coordinates: dict[str, str]) -> set[str]:
        """Return the dimensions that any of the coordinates spans."""
        return {dimension for name in coordinates.values() for dimension in self.axes.spans(name)}

    def _best_candidates(self, spans: tuple[str, ...]) -> dict[str, str]:
        """Return, by axis, the best of the candidates that span no other dimensions than these."""
        candidates = self.axes.candidates

        def best_first(name: str) -> tuple[int, bool, bool, bool]:
            return candidates[name].reason, name not in self.dataset.coords, name not in spans, name.isupper()

        coordinates: dict[str, str] = {}
        for name in sorted(candidates, key=best_first):
            if set(self.axes.spans(name)) <= set(spans):
                coordinates.setdefault(candidates[name].axis, name)
        return coordinates

    def _without_second_coordinates(
        self, coordinates: dict[str, str], spans: tuple[str, ...]
    ) -> dict[str, str]:
        """Drop what runs along a dimension with a coordinate of its own name, as a river's bed does."""
        kept = {}
        for axis, name in coordinates.items():
            dimensions = self.axes.spans(name)
            is_along_coordinate = len(dimensions) == 1 and dimensions[0] in coordinates.values()
            if name in spans or not is_along_coordinate:
                kept[axis] = name
        return kept

    def _has_bed(self, coordinates: dict[str, str]) -> bool:
        """Return whether z is the height of a surface, and so no axis.

        It is if the other axes decide it, and the table does not ask for it.
        """
        if "z" not in coordinates or len(coordinates) < 2:
            return False
        if "z" in self.axes.columns or plain_name(coordinates["z"]).lower() in self.axes.columns:
            return False
        key = tuple(sorted(coordinates.values()))
        if key not in self._beds:
            horizontal = [name for axis, name in coordinates.items() if axis != "z"]
            self._beds[key] = self._decide_height(horizontal, coordinates["z"])
        return self._beds[key]

    def _decide_height(self, horizontal: list[str], vertical: str) -> bool:
        """Return whether the horizontal coordinates decide the vertical one. All are given by name."""
        sizes = {
            dimension: self.dataset.sizes[dimension]
            for name in horizontal
            for dimension in self.axes.spans(name)
        }
        if not set(self.axes.spans(vertical)) <= set(sizes):
            return False

        def per_node(name: str) -> np.ndarray:
            return self.axes.values(name).set_dims(sizes).values.ravel()

        places = [per_node(name) for name in horizontal]
        heights = per_node(vertical)
        if not np.isfinite([*places, heights]).all():
            return False
        return _is_surface(np.transpose(places), heights)

    def _with_unmarked_coordinates(
        self, coordinates: dict[str, str], spans: tuple[str, ...]
    ) -> dict[str, str]:
        """Give the free axes to the dimensions that still lack a coordinate, the last dimension first."""
        coordinates = dict(coordinates)
        covered = self._covered_dimensions(coordinates)
        is_only_dimension = len(spans) == 1
        for dimension in reversed(spans):
            if dimension in covered or is_time(self.dataset, dimension):
                continue
            for name in self._unmarked_coordinates(dimension, is_only_dimension):
                free_axes = [axis for axis in AXES if axis not in coordinates]
                if not free_axes:
                    continue
                axis = free_axes[0]
                # The first coordinate is needed whatever the table says.
                if coordinates and not self._table_allows(name, axis):
                    continue
                if not is_only_dimension and name == dimension and self._counts_components(dimension):
                    continue
                coordinates[axis] = name
        return coordinates

    def _unmarked_coordinates(self, dimension: str, is_only_dimension: bool) -> list[str]:
        """Return the coordinates of a dimension, for when their names and attributes tell nothing."""
        has_own_coordinate = False
        others = []
        for name in map(str, self.dataset.coords):
            if self.axes.spans(name) != (dimension,):
                continue
            kind = self.dataset.variables[name].dtype.kind
            if name == dimension:
                has_own_coordinate = kind in "fiu"
            elif kind == "f":
                others.append(name)
        if is_only_dimension and len(others) > 1:
            return others  # several coordinates along the only dimension are those of scattered points
        if has_own_coordinate:
            return [dimension]
        return others[:1]

    def _table_allows(self, name: str, axis: str) -> bool:
        """Return whether the table, if there is one, has a column for a coordinate or for its axis."""
        if not self.axes.has_table:
            return True
        return name.lower() in self.axes.columns or axis in self.axes.columns

    def _counts_components(self, dimension: str) -> bool:
        """Return whether a dimension counts components, such as those of a vector."""
        labels = self.dataset.variables.get(dimension)
        if labels is None or _is_short_count(labels) or COMPONENT_NAME.search(dimension):
            return dimension.lower() not in self.axes.columns
        return False

    def _lettered_as_in_table(self, coordinates: dict[str, str]) -> dict[str, str]:
        """Give a depth or a latitude that the table has no column for a letter that it has to spare."""
        columns = self.axes.columns
        spare_axes = [axis for axis in AXES if axis in columns and axis not in coordinates]
        lettered = {}
        for axis, name in sorted(coordinates.items()):
            heading = plain_name(name).lower()
            has_column = axis in columns or heading in columns
            is_fixed = heading == axis or "axis" in self.dataset.variables[name].attrs
            if spare_axes and not has_column and not is_fixed:
                lettered[spare_axes.pop(0)] = name
            else:
                lettered[axis] = name
        return lettered


def _is_short_count(labels: xr.Variable) -> bool:
    """Return whether a dimension's labels are few, and count up from 0 or 1."""
    if labels.size > MOST_COMPONENTS:
        return False
    rises_by_one = bool((np.diff(labels.values) == 1).all())
    return rises_by_one and labels.values[0] in (0, 1)


def _is_surface(places: np.ndarray, heights: np.ndarray) -> bool:
    """Return whether places (node, axis) that are near each other have much the same heights (node,)."""
    if len(places) < FEWEST_SURFACE_NODES or np.ptp(heights) <= FLAT * np.ptp(places):
        return False
    sample = places[:: 1 + len(places) // SAMPLED_NODES]
    distances, pairs = KDTree(places, balanced_tree=False).query(sample, 2)  # a node and its neighbour
    steps = np.abs(np.diff(heights[pairs]))
    is_one_layer = np.median(distances[:, 1]) > SAME_PLACE * np.ptp(places, axis=0).max()
    return bool(is_one_layer and steps.mean() < SMOOTH * heights.std())
