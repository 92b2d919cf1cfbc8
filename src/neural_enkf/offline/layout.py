"""Find the members, the grid and the fields in a Dataset, and put an analysis back in their place."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import xarray as xr

from neural_enkf.errors import InputError
from neural_enkf.files.ensembles import MEMBER_NAMES, PACKING, check_size, member_dimension
from neural_enkf.filters.geometry import Geometry

AXES = ("x", "y", "z")
TELLING_NAMES = {"x": r"^(lon|east|x_|xc$)|_x$", "y": r"^(lat|north|y_|yc$)|_y$", "z": r"^(z_|zc$)|_z$"}


@dataclass(frozen=True)
class Layout:
    """Points are kept in one order, with x fastest and every axis rising, however the file has them."""

    dataset: xr.Dataset
    source: str
    member: str
    member_names: Sequence[str]
    variables: list[str]  # those to analyse
    space: list[str]  # their dimensions of space, slowest first
    axes: dict[str, str]  # the table's column -> the dataset's coordinate, x first
    rising: dict[str, np.ndarray]  # per dimension of a rectilinear grid, the order that sorts it

    @property
    def shape(self) -> list[int]:
        return [self.dataset.sizes[dimension] for dimension in self.space]

    def _canonical(self, array: xr.Variable, *leading: str) -> np.ndarray:
        dimensions = [*leading, *self.space]
        array = array.isel({d: 0 for d in array.dims if d not in dimensions})
        array = array.set_dims({d: self.dataset.sizes[d] for d in dimensions}).isel(self.rising)
        return np.asarray(array.values, float).reshape(*array.shape[: len(leading)], -1)

    def coordinates(self) -> np.ndarray:
        """(axis, point)"""
        return np.array([self._canonical(self.dataset.variables[name]) for name in self.axes.values()])

    def geometry(self) -> Geometry:
        if self.rising:
            return Geometry.of_grid(
                [np.sort(self.dataset[name].values).astype(float) for name in self.axes.values()]
            )
        nodes, shape = self.coordinates(), tuple(self.shape) if len(self.shape) > 1 else None
        return Geometry(nodes, np.zeros(nodes.shape[1], bool), (None,) * len(nodes), shape)

    def fields(self) -> np.ndarray:
        """(member, variable, point)"""
        return np.stack(
            [self._canonical(self.dataset.variables[name], self.member) for name in self.variables], 1
        )

    def describe(self, member: int, point: int) -> str:
        where = zip(self.axes.values(), self.coordinates()[:, point], strict=True)
        return f"member {self.member_names[member]} at " + ", ".join(f"{name} = {x:g}" for name, x in where)

    def with_fields(self, fields: np.ndarray, changed: Sequence[bool]) -> xr.Dataset:
        dataset = self.dataset.copy(deep=False)
        back = {dimension: np.argsort(order) for dimension, order in self.rising.items()}
        for index in np.flatnonzero(changed):
            old = self.dataset.variables[self.variables[index]]
            new = xr.Variable([self.member, *self.space], fields[:, index].reshape(-1, *self.shape)).isel(
                back
            )
            new = new.set_dims(dict(old.sizes))
            new = old.copy(data=new.values.astype(old.dtype if old.dtype.kind == "f" else float, order="C"))
            if np.dtype(old.encoding.get("dtype", old.dtype)).kind != "f" or "scale_factor" in old.encoding:
                # The analysis may leave the range that the forecast's integers were packed for.
                new.encoding = {key: value for key, value in old.encoding.items() if key not in PACKING}
            dataset[self.variables[index]] = new
        return dataset


def find_layout(
    dataset: xr.Dataset, source: str, variables: Sequence[str] | None = None, member_names: Sequence[str] = ()
) -> Layout:
    check_size(dataset, source)
    member = member_dimension(dataset, source)
    if member is None:
        raise InputError(
            f"{source}: has no dimension named {', '.join(MEMBER_NAMES)} (found: "
            f"{', '.join(map(str, dataset.dims))}); "
            "give one file with at least two members, or a file for each"
        )
    if (members := dataset.sizes[member]) < 2:
        raise InputError(f"{source}: an ensemble needs at least two members, and this has {members}")

    places = _named_places(dataset, member, source)
    extents = {
        str(name): frozenset(str(d) for d in array.dims if d != member and dataset.sizes[d] != 1)
        for name, array in dataset.data_vars.items()
        if member in array.dims and array.dtype.kind in "fiu" and name not in places.values()
    }
    extents = {name: extent for name, extent in extents.items() if extent}
    if not extents:
        raise InputError(f"{source}: no variable has both the dimension {member} and one of space")
    for name in variables or ():
        if name not in extents:
            raise InputError(f"{source}: unknown variable '{name}'; known: {', '.join(extents)}")

    # The grid is the one that the named coordinates span, or else that of the largest field.
    spanned = frozenset(d for name in places.values() for d in dataset[name].dims if dataset.sizes[d] > 1)
    candidates = list(variables or extents)
    on_grid = [name for name in candidates if extents[name] == spanned]
    lead = on_grid[0] if on_grid else max(candidates, key=lambda name: dataset[name].size)
    space = [str(d) for d in dataset[lead].dims if d in extents[lead]]
    for dimension in space:
        if dimension.lower() in ("time", "t") or dataset.sizes[dimension] == 0:
            cause = f"the dimension {dimension} has the length {dataset.sizes[dimension]}"
            raise InputError(f"{source}: {lead}: {cause}; a forecast has one time and at least two points")
    on_grid = [name for name in candidates if extents[name] == extents[lead]]
    if variables and len(on_grid) < len(candidates):
        raise InputError(f"{source}: the variables {', '.join(variables)} are not all on one grid")
    # Whole numbers beside real ones are flags or labels.
    chosen = (
        on_grid if variables else [name for name in on_grid if dataset[name].dtype.kind == "f"] or on_grid
    )

    axes = _axes(dataset, space, places, source)
    rising = _rising_orders(dataset, space, axes, source)
    names = member_names if len(member_names) == members else [str(name) for name in dataset[member].values]
    return Layout(dataset, source, member, names, sorted(set(chosen)), list(rising) or space, axes, rising)


def _named_places(dataset: xr.Dataset, member: str, source: str) -> dict[str, str]:
    """The coordinates that are called x, y and z, or marked so by CF's axis attribute."""
    places: dict[str, str] = {}
    for name, array in dataset.variables.items():
        axis = str(name).lower() if str(name).lower() in AXES else str(array.attrs.get("axis", "")).lower()
        if axis not in AXES or array.size == 1:
            continue
        if member not in array.dims:
            places.setdefault(axis, str(name))
        elif name in dataset.coords or axis == "x":  # a field may well be called z or Y
            raise InputError(f"{source}: {name} varies with {member}: the members must be on one grid")
    return places


def _axes(dataset: xr.Dataset, space: list[str], places: dict[str, str], source: str) -> dict[str, str]:
    def spans(name: str) -> set[str]:
        return {str(d) for d in dataset[name].dims if dataset.sizes[d] > 1}

    axes = {axis: name for axis, name in places.items() if spans(name) <= set(space)}
    if len(space) > 1:  # on a grid, a plain variable called z or Y is data: a bed, or a mass fraction
        axes = {a: n for a, n in axes.items() if n in dataset.coords or not set(space) <= set(dataset.coords)}
    elif space[0] in axes.values():
        axes = {axis: name for axis, name in axes.items() if name == space[0]}
    covered = {dimension for name in axes.values() for dimension in spans(name)}
    others: list[str] = []
    for dimension in reversed([d for d in space if d not in covered]):
        along = [
            str(name) for name in dataset.coords if name != dimension and spans(str(name)) == {dimension}
        ]
        along = [name for name in along if dataset[name].dtype.kind == "f"]
        # Several coordinates along the only dimension are those of scattered points.
        scattered = len(space) == 1 and len(along) > 1
        named = [dimension] if dimension in dataset.coords and not scattered else along
        if not named:
            raise InputError(
                f"{source}: the dimension {dimension} has no coordinates; add x (and y, z) along it"
            )
        others += named
    if len(axes) + len(others) > len(AXES):
        raise InputError(f"{source}: more than three axes of space: {', '.join([*axes.values(), *others])}")
    # A lone axis is x. Otherwise a telling name takes its letter, and the rest take the free ones in turn.
    if len(axes) + len(others) > 1:
        for name, (axis, pattern) in product(others, TELLING_NAMES.items()):
            if name not in axes.values() and re.search(pattern, name.lower()):
                axes.setdefault(axis, name)
    free = [axis for axis in AXES if axis not in axes]
    axes |= dict(zip(free, [name for name in others if name not in axes.values()], strict=False))
    for name in axes.values():
        if dataset[name].dtype.kind not in "fiu" or not np.isfinite(dataset[name].values).all():
            raise InputError(f"{source}: the coordinate {name} must hold finite numbers")
    return dict(sorted(axes.items()))


def _rising_orders(
    dataset: xr.Dataset, space: list[str], axes: dict[str, str], source: str
) -> dict[str, np.ndarray]:
    """Empty unless each axis has a dimension to itself."""
    arrays = [dataset[name] for name in reversed(axes.values())]
    if sorted(array.dims for array in arrays) != sorted((dimension,) for dimension in space):
        return {}
    for array in arrays:
        if np.unique(array.values).size < array.size:
            raise InputError(f"{source}: the coordinate {array.name} has the same value twice")
    return {str(array.dims[0]): np.argsort(array.values) for array in arrays}
