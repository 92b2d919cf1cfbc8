"""Find the fields in a Dataset, and how each one's grid lies on the grid of the analysis."""

from collections.abc import Collection, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from neural_enkf.ensembles.datasets.axes import Axes, Grid
from neural_enkf.ensembles.datasets.nodes import Nodes, arrange
from neural_enkf.ensembles.datasets.times import is_time
from neural_enkf.ensembles.formats.conventions import is_real, plain_name
from neural_enkf.ensembles.formats.layouts import unread_layout
from neural_enkf.ensembles.streaming.scratch import Scratch
from neural_enkf.errors import InputError

Periods = Mapping[str, float]  # by axis


@dataclass(frozen=True, eq=False)
class Site:
    """The nodes on which some fields stand: the cells, say, or one kind of face."""

    dimensions: tuple[str, ...]
    names: dict[str, str]  # of the coordinates, by axis
    positions: dict[str, np.ndarray]  # by axis, in the shape of the dimensions
    periods: Periods
    partners: np.ndarray | None = None  # for each node of the main site, the one here that goes with it

    @cached_property
    def nodes(self) -> Nodes:
        return arrange(list(self.positions.values()), [self.periods.get(axis) for axis in self.positions])

    @cached_property
    def tree(self) -> KDTree:
        return KDTree(self.listed(self.positions), balanced_tree=False)

    def listed(self, axes: Collection[str]) -> np.ndarray:
        """(node, axis)"""
        return np.stack([self.positions[axis].ravel() for axis in axes], axis=1)

    def describe(self, node: int) -> str:
        return ", ".join(
            f"{self.names[axis]} = {values.flat[node]:g}" for axis, values in self.positions.items()
        )


class Layout:
    """`observed` are the table's variables, and `columns` its columns, unless an operator replaces them."""

    def __init__(
        self,
        dataset: xr.Dataset,
        member: str,
        source: str,
        wanted: Sequence[str] | None,
        observed: Sequence[str],
        columns: Collection[str] | None,
        periodic: Mapping[str, float],
        scratch: Scratch | None = None,
    ) -> None:
        self.dataset, self.member, self.source, self.scratch = dataset, member, source, scratch
        self.axes = Axes(dataset, member, source, columns)
        bounds = {str(variable.attrs.get("bounds")) for variable in dataset.variables.values()}
        numeric = [str(name) for name, array in dataset.data_vars.items() if array.dtype.kind in "fiu"]
        self.grids = {
            name: self.axes.grid(name) for name in numeric if self.axes.spans(name) and name not in bounds
        }
        for name in {name for grid in self.grids.values() for name in grid.axes.values()}:
            self.grids.pop(name, None)
        for name in wanted or ():
            if name not in self.grids:
                raise InputError(f"{source}: unknown variable '{name}'; known: {', '.join(self.grids)}")
        if not self.grids:
            raise InputError(f"{source}: no variable has both the dimension {member} and one of space")

        # Whole numbers beside real ones are flags or labels.
        varied = [name for name in self.grids if member in dataset[name].dims] or list(self.grids)
        real = [name for name in self.grids if is_real(dataset.variables[name])]
        names = list(wanted or (real if set(real) & set(varied) else self.grids))
        for text in set(observed) - set(names):
            if len(alike := [name for name in names if plain_name(name) == text]) > 1:
                raise InputError(f"{source}: has {' and '.join(alike)}; name one of them in the table")
        seen = [name for name in names if any(_may_mean(text, name) for text in observed)]
        self.lead = self._lead([name for name in names if name in varied] or names, seen)
        self.periods = self._periods(periodic)
        self.main = self._own_site(self.grids[self.lead])

        self.sites: dict[str, Site] = {}
        by_dimensions: dict[tuple[str, ...], Site | None] = {}
        for name in sorted(set(names)):
            if self.member in dataset[name].dims or name in (*seen, *(wanted or ()), self.lead):
                if (spans := self.axes.spans(name)) not in by_dimensions:
                    by_dimensions[spans] = self._site(name)
                if site := by_dimensions[spans]:
                    self.sites[name] = site
                elif wanted:
                    raise InputError(
                        f"{source}: {name} is not on the grid of {self.lead}, nor on one that goes with it"
                    )

    def of_member(self, member: int, names: Collection[str]) -> "Layout":
        """With these variables of one member alone, in memory."""
        one, own = copy(self), {self.member: slice(member, member + 1)}
        variables = {
            name: self.dataset.variables[name].isel(own, missing_dims="ignore").compute() for name in names
        }
        one.dataset, one.scratch = xr.Dataset(variables, {self.member: [member]}), None
        return one

    def _lead(self, names: list[str], seen: list[str]) -> str:
        """The field whose grid the analysis has: one that is observed, or one with more axes around it."""
        spans = self.axes.spans

        def at_one_time(name: str) -> bool:
            return not any(is_time(self.dataset, d) or not self.dataset.sizes[d] for d in spans(name))

        def rank(name: str) -> tuple[object, ...]:
            dimensions = set(self.grids[name].dimensions)
            company = sum(set(self.grids[other].dimensions) == dimensions for other in names)
            holds_sensors = any(
                set(self.grids[other].dimensions or spans(other)) <= dimensions for other in seen
            )
            size = np.prod([self.dataset.sizes[d] for d in dimensions])
            return (
                at_one_time(name),
                bool(dimensions),
                holds_sensors,
                len(dimensions),
                company,
                size,
                -len(spans(name)),
            )

        lead = max(names, key=rank)
        for name in [*seen, lead]:
            for dimension in spans(name):
                if is_time(self.dataset, dimension) or not self.dataset.sizes[dimension]:
                    cause = f"the dimension {dimension} has the length {self.dataset.sizes[dimension]}"
                    raise InputError(
                        f"{self.source}: {name}: {cause}; a forecast has one time and at least two points"
                    )
        if not self.grids[lead].dimensions and plain_name(spans(lead)[-1]).startswith("phony_dim"):
            raise unread_layout(self.source, "is plain HDF5, with blocks or arrays that have no coordinates")
        if not self.grids[lead].dimensions:
            raise InputError(
                f"{self.source}: the dimension {spans(lead)[-1]} has no coordinates; add x (and y, "
                "z) along it"
            )
        return lead

    def _periods(self, periodic: Mapping[str, float]) -> Periods:
        grid, periods = self.grids[self.lead], {}
        known = {axis: axis for axis in grid.axes} | {name: axis for axis, name in grid.axes.items()}
        for name, period in periodic.items():
            if name not in known:
                raise InputError(f"periodic: unknown axis '{name}'; {self.source} has {', '.join(known)}")
            lines = np.unique(self.axes.values(grid.axes[known[name]]).values).astype(float)
            length, gap = np.ptp(lines), np.diff(lines).max(initial=0)
            if not length * (1 - 1e-6) <= period <= length + max(3 * gap, 0.05 * length):
                raise InputError(
                    f"periodic: {name}={period:g} does not suit {self.source}, "
                    f"where it runs from {lines[0]:.9g} to "
                    f"{lines[-1]:.9g}; give the length of the whole ring"
                )
            periods[known[name]] = float(period)
        return periods

    def _own_site(self, grid: Grid) -> Site:
        """An axis along which nothing changes, such as the depth of a 2D mesh, is none."""
        positions = {axis: variable.values for axis, variable in self.axes.nodes(grid).items()}
        extents = {axis: np.ptp(values) for axis, values in positions.items()}
        positions = {
            axis: values for axis, values in positions.items() if extents[axis] > 1e-9 * max(extents.values())
        }
        for name in grid.axes.values():
            if (
                name in grid.dimensions
                and np.unique(self.dataset[name].values).size < self.dataset[name].size
            ):
                raise InputError(f"{self.source}: the coordinate {name} has the same value twice")
        lines = list(positions.values())
        if not lines or (len(lines) == 1 and np.unique(lines[0]).size < lines[0].size):
            raise InputError(
                f"{self.source}: {', '.join(grid.axes.values())} has the same value twice; "
                "is a coordinate missing?"
            )
        return Site(grid.dimensions, {axis: grid.axes[axis] for axis in positions}, positions, self.periods)

    def _site(self, name: str) -> Site | None:
        grid, main, spans = self.grids[name], self.main, self.axes.spans(name)
        if any(is_time(self.dataset, d) or not self.dataset.sizes[d] for d in spans):
            return None
        if set(main.dimensions) <= set(spans):
            return main
        return self._staggered(name) or (self._nearest(grid) if grid.axes else None)

    def _staggered(self, name: str) -> Site | None:
        """A grid whose indices go with the main one's: it has a node more or less, or lacks the depth."""
        main, grid, sizes = self.main, self.grids[name], self.dataset.sizes
        spans, pairs = self.axes.spans(name), dict[str, str]()
        for dimension in main.dimensions:
            free = [
                d
                for d in spans
                if d not in (*main.dimensions, *pairs.values()) and abs(sizes[d] - sizes[dimension]) < 2
            ]
            likeness = {d: _shared_letters(plain_name(d), plain_name(dimension)) for d in free}
            alike = [d for d in free if likeness[d] or d in grid.dimensions]
            if dimension in spans or alike:
                pairs[dimension] = dimension if dimension in spans else max(alike, key=likeness.__getitem__)
        if len(pairs) < min(2, len(main.dimensions)) or not set(grid.dimensions) <= set(pairs.values()):
            return None

        positions, level = {}, tuple(slice(None) if d in pairs else 0 for d in main.dimensions)
        for axis, values in main.positions.items():
            if all(not np.ptp(values, axis=i).any() for i, d in enumerate(main.dimensions) if d not in pairs):
                positions[axis] = values[level]
                for index, own in enumerate(pairs.values()):
                    positions[axis] = _between(positions[axis], index, sizes[own])
        if not positions:
            return None
        shape = [sizes[own] for own in pairs.values()]
        for axis, variable in self.axes.nodes(grid).items():
            if axis in positions:
                own_values = variable.set_dims(dict(zip(pairs.values(), shape, strict=True))).values
                cell = max(np.abs(np.diff(positions[axis], axis=i)).max(initial=0) for i in range(len(shape)))
                if np.abs(own_values - positions[axis]).max() > 1.01 * cell or (
                    len(positions) > len(shape) and not np.allclose(own_values, positions[axis])
                ):
                    return None
                positions[axis] = own_values
        indices = np.indices([sizes[d] for d in main.dimensions], sparse=True)
        paired = np.ravel_multi_index(
            [index for index, d in zip(indices, main.dimensions, strict=True) if d in pairs],
            shape,
            mode="clip",
        )
        partners = np.broadcast_to(paired, [sizes[d] for d in main.dimensions]).ravel()
        return Site(
            tuple(pairs.values()),
            {a: grid.axes.get(a, main.names[a]) for a in positions},
            positions,
            self.periods,
            partners,
        )

    def _nearest(self, grid: Grid) -> Site | None:
        """Any other mesh of the same region, such as the corners of the cells."""
        if not set(self.main.positions) <= set(grid.axes):
            return None
        nodes = self.axes.nodes(grid)
        own = Site(
            grid.dimensions,
            grid.axes,
            {axis: nodes[axis].values for axis in self.main.positions},
            self.periods,
        )
        ours, theirs = (site.listed(self.main.positions) for site in (own, self.main))
        extent = np.ptp(theirs, axis=0)
        ends = np.abs([ours.min(axis=0) - theirs.min(axis=0), ours.max(axis=0) - theirs.max(axis=0)])
        if (ends > 0.3 * np.maximum(extent, np.ptp(ours, axis=0))).any() or len(ours) < len(theirs) / 8:
            return None
        # A nudge settles ties the same way everywhere.
        partners = KDTree(ours / extent).query(theirs / extent - 1e-7)[1]
        return Site(own.dimensions, own.names, own.positions, self.periods, partners)


def _shared_letters(first: str, second: str) -> int:
    """At their start, as in xi_rho and xi_u."""
    return sum(second.startswith(first[:count]) for count in range(1, len(first) + 1))


def _may_mean(text: str, name: str) -> bool:
    """Whether a table's variable may be this one, or a component of it."""
    text, names = text.lower(), {name.lower(), plain_name(name).lower()}
    return (
        text in names
        or text.partition("[")[0] in names
        or (text[-1:] in "xyz012" and text[:-1].rstrip("_.:") in names)
    )


def _between(positions: np.ndarray, axis: int, count: int) -> np.ndarray:
    """The faces around the nodes, or those between them, or the nodes themselves."""
    if count == positions.shape[axis]:
        return positions
    if count > positions.shape[axis]:
        widths = [(1, 1) if each == axis else (0, 0) for each in range(positions.ndim)]
        positions = np.pad(positions, widths, "reflect", reflect_type="odd")
    return (positions.take(range(count), axis) + positions.take(range(1, count + 1), axis)) / 2
