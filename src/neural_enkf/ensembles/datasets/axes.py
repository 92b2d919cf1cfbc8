"""Which dimensions of a variable are space, and which variables are its coordinates.

What a file declares comes first, then the names x, y and z, and a guess comes last.
"""

import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from neural_enkf.ensembles.datasets.times import is_time
from neural_enkf.ensembles.formats.conventions import plain_name
from neural_enkf.errors import InputError

AXES = ("x", "y", "z")
STANDARD_NAMES = {
    "x": r"(grid_)?longitude|projection_x_coordinate",
    "y": r"(grid_)?latitude|projection_y_coordinate",
    "z": r"depth|height|altitude|model_level_number",
}
UNITS = {"x": r"degrees?_?e(ast)?", "y": r"degrees?_?n(orth)?"}
TELLING_NAMES = {
    "x": r"^(x?lon|east|x_|xc$)|_(x|lon)$",
    "y": r"^(x?lat|north|y_|yc$)|_(y|lat)$",
    "z": r"^(z_|zc$)|_z$",
}
COMPONENT_NAME = re.compile(r"(?i)comp|vec|dim$|dir|spec|tracer|phase|var|eqn|field")
ASKED, NAMED, DECLARED, GUESSED = range(4)  # reasons to take a variable for a coordinate, the best first


def _is_surface(places: np.ndarray, heights: np.ndarray) -> bool:
    """Whether points (point, axis) that are near each other have much the same height."""
    if len(places) < 10 or np.ptp(heights) <= 1e-9 * np.ptp(places):
        return False
    gaps, pairs = KDTree(places, balanced_tree=False).query(places[:: 1 + len(places) // 2000], 2)
    steps = np.abs(np.diff(heights[pairs]))
    return bool(
        np.median(gaps[:, 1]) > 1e-6 * np.ptp(places, axis=0).max() and steps.mean() < 0.3 * heights.std()
    )


@dataclass(frozen=True)
class Grid:
    dimensions: tuple[str, ...]  # in the variable's own order
    axes: dict[str, str]  # from x, y and z to the coordinates' names


class Axes:
    """`columns` are those of the table, which may show what the user takes for coordinates."""

    def __init__(
        self, dataset: xr.Dataset, member: str, source: str, columns: Collection[str] | None
    ) -> None:
        self.dataset, self.member, self.source, self.columns = dataset, member, source, columns
        self._beds: dict[tuple[str, ...], bool] = {}
        self.reasons = {
            str(name): reason for name in dataset.variables if (reason := self._reason(str(name)))
        }

    def spans(self, name: str) -> tuple[str, ...]:
        sizes = self.dataset.variables[name].sizes
        return tuple(str(d) for d, size in sizes.items() if d != self.member and size != 1)

    def values(self, name: str) -> xr.Variable:
        """Without the dimensions that it does not span."""
        variable = self.dataset.variables[name]
        if self.member in variable.dims and variable.dtype.kind == "f":  # a member that failed has none
            known = variable.notnull().all([d for d in variable.dims if d != self.member]).values
            variable = variable.isel({self.member: [known.argmax()]})
        return variable.isel({d: 0 for d in variable.dims if d not in self.spans(name)})

    def _has_own_labels(self, name: str) -> bool:
        """Whether its dimensions have coordinates that are more than a count."""
        labels = [self.dataset.variables.get(d) for d in self.spans(name)]
        counts = (
            v is None or (v.dtype.kind != "f" and plain_name(v.dims[0]).lower() not in AXES) for v in labels
        )
        return not any(counts)

    def _reason(self, name: str) -> tuple[int, str] | None:
        variable, plain = self.dataset.variables[name], plain_name(name).lower()
        if variable.dtype.kind not in "fiu" or not self.spans(name) or is_time(self.dataset, name):
            return None
        said = {key: str(variable.attrs.get(key, "")).lower() for key in ("axis", "standard_name", "units")}
        reasons = [(NAMED, plain)] if plain in AXES else []
        for axis in AXES:
            by_name = re.fullmatch(STANDARD_NAMES[axis], said["standard_name"])
            if (
                said["axis"] == axis
                or by_name
                or (axis in UNITS and re.fullmatch(UNITS[axis], said["units"]))
            ):
                reasons.append((DECLARED, axis))
        guesses = [(GUESSED, axis) for axis in AXES if re.search(TELLING_NAMES[axis], plain)]
        if not (reasons := reasons + guesses):
            return None
        rank, axis = reasons[0]
        if name not in self.dataset.coords and said["axis"] != axis:
            # It may well be data: a bed called z, a mass fraction called Y, the depth of the water.
            if self._has_own_labels(name) or (axis == "z" and rank == DECLARED):
                return None
            if self._differs(name) and plain_name(name) != "x":
                return None
        if self._differs(name):
            raise InputError(
                f"{self.source}: {name} varies with {self.member}: the members must be on one grid"
            )
        return ASKED if plain not in AXES and plain in (self.columns or ()) else rank, axis

    def _differs(self, name: str) -> bool:
        variable = self.dataset.variables[name]
        return self.member in variable.dims and not bool(
            ((variable == self.values(name)) | variable.isnull()).all()
        )

    def _counts_components(self, dimension: str) -> bool:
        labels = self.dataset.variables.get(dimension)
        counts = labels is None or (
            labels.size < 10 and (np.diff(labels.values) == 1).all() and labels.values[0] in (0, 1)
        )
        return bool(counts or COMPONENT_NAME.search(dimension)) and dimension.lower() not in (
            self.columns or ()
        )

    def _along(self, dimension: str, alone: bool) -> list[str]:
        """The coordinates of a dimension whose names and attributes tell nothing."""
        along = [str(name) for name in self.dataset.coords if self.spans(str(name)) == (dimension,)]
        along = [
            n for n in along if self.dataset.variables[n].dtype.kind in ("fiu" if n == dimension else "f")
        ]
        others = [name for name in along if name != dimension]
        # Several coordinates along the only dimension are those of scattered points.
        return others if alone and len(others) > 1 else [dimension] if dimension in along else others[:1]

    def grid(self, name: str) -> Grid:
        """Its other dimensions count components, such as those of a vector."""
        spans, axes = self.spans(name), dict[str, str]()

        def order(candidate: str) -> tuple[object, ...]:
            return (
                self.reasons[candidate][0],
                candidate not in self.dataset.coords,
                candidate not in spans,
                candidate.isupper(),
            )

        for candidate in sorted(self.reasons, key=order):
            if set(self.spans(candidate)) <= set(spans):
                axes.setdefault(self.reasons[candidate][1], candidate)
        # A dimension with an axis of its own name has no second one, such as the bed along a river.
        axes = {
            a: n
            for a, n in axes.items()
            if n in spans or len(self.spans(n)) > 1 or self.spans(n)[0] not in axes.values()
        }
        if self._is_bed(axes):
            del axes["z"]
        covered = {dimension for coordinate in axes.values() for dimension in self.spans(coordinate)}

        for dimension in reversed([d for d in spans if d not in covered and not is_time(self.dataset, d)]):
            for coordinate in self._along(dimension, alone=len(spans) == 1):
                free = [axis for axis in AXES if axis not in axes]
                wanted = (
                    self.columns is None or not axes or {coordinate.lower(), *free[:1]} & set(self.columns)
                )
                if (
                    free
                    and wanted
                    and not (
                        len(spans) > 1 and coordinate == dimension and self._counts_components(dimension)
                    )
                ):
                    axes[free[0]] = coordinate
                    covered.add(dimension)
        axes = self._as_in_table(axes)
        for coordinate in axes.values():
            if not np.isfinite(self.values(coordinate).values).all():
                raise InputError(f"{self.source}: the coordinate {coordinate} must hold finite numbers")
        return Grid(tuple(d for d in spans if d in covered), dict(sorted(axes.items())))

    def _is_bed(self, axes: dict[str, str]) -> bool:
        """A z that the other axes decide, and that the table does not ask for, is the height of a surface."""
        if "z" not in axes or len(axes) < 2 or {"z", plain_name(axes["z"]).lower()} & set(self.columns or ()):
            return False
        if (key := tuple(sorted(axes.values()))) not in self._beds:
            others = [name for axis, name in axes.items() if axis != "z"]
            self._beds[key] = False
            if set(self.spans(axes["z"])) <= {d for name in others for d in self.spans(name)}:
                sizes = {d: self.dataset.sizes[d] for name in others for d in self.spans(name)}
                *places, z = (self.values(n).set_dims(sizes).values.ravel() for n in (*others, axes["z"]))
                self._beds[key] = bool(np.isfinite([*places, z]).all()) and _is_surface(
                    np.transpose(places), z
                )
        return self._beds[key]

    def _as_in_table(self, axes: dict[str, str]) -> dict[str, str]:
        """A depth or a latitude that the table has no column for takes a letter that it has to spare."""
        columns, renamed = self.columns or (), {}
        spare = [axis for axis in AXES if axis in columns and axis not in axes]
        for axis, name in sorted(axes.items()):
            is_fixed = (
                plain_name(name).lower() in (axis, *columns) or "axis" in self.dataset.variables[name].attrs
            )
            renamed[spare.pop(0) if spare and axis not in columns and not is_fixed else axis] = name
        return renamed

    def nodes(self, grid: Grid) -> dict[str, xr.Variable]:
        """Per axis, each node's position."""
        sizes = {dimension: self.dataset.sizes[dimension] for dimension in grid.dimensions}
        return {axis: self._unwrapped(name).set_dims(sizes) for axis, name in grid.axes.items()}

    def is_longitude(self, name: str) -> bool:
        said = " ".join(
            str(self.dataset.variables[name].attrs.get(key, "")) for key in ("standard_name", "units")
        )
        return bool(re.search(r"(?i)longitude|degrees?_?e|(^|_)x?lon", f"{plain_name(name)} {said}"))

    def _unwrapped(self, name: str) -> xr.Variable:
        """A region across the date line has its longitudes in one piece."""
        variable = self.values(name).astype(float).to_base_variable()
        if self.is_longitude(name) and np.ptp(variable.values) > 300:
            east = np.unique(variable.values)
            if (gaps := np.diff(east)).max() > max(90, 3 * (360 - np.ptp(east))):
                return variable + 360 * (variable <= east[gaps.argmax()])
        return variable
