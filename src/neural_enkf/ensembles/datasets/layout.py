"""Find the variables of a Dataset that are analysed, and the site on which each one stands."""

from collections.abc import Collection, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from neural_enkf.ensembles.datasets.axes import Axes
from neural_enkf.ensembles.datasets.nodes import PERIOD_ROUNDING, Nodes, arrange, listed_positions
from neural_enkf.ensembles.datasets.pairing import pair_by_distance, pair_by_index
from neural_enkf.ensembles.datasets.times import is_time
from neural_enkf.ensembles.datasets.variable_grids import GridFinder, VariableGrid
from neural_enkf.ensembles.formats.conventions import is_real, plain_name
from neural_enkf.ensembles.formats.layouts import unread_layout
from neural_enkf.ensembles.streaming.scratch import Scratch
from neural_enkf.errors import InputError

SHORTEST_AXIS = 1e-9  # of the longest one's extent; along a shorter axis, nothing changes

# A ring may be longer than the extent of its nodes by the larger of these two.
SEAM_CELLS = 3  # times the widest gap between the nodes
SEAM_SHARE = 0.05  # of the extent


@dataclass(frozen=True, eq=False)
class Site:
    """The nodes on which some fields stand: the cells, say, or one kind of face.

    Attributes:
        dimensions: The Dataset's dimensions that the nodes run along.
        names: By axis (x, y or z), the name of the coordinate.
        positions: By axis, each node's position, in the shape of the dimensions.
        periods: For each axis that is a ring, the ring's length.
        partners: For each node of the main site, the node here that goes with it. It is None on the
            main site itself.
    """

    dimensions: tuple[str, ...]
    names: dict[str, str]
    positions: dict[str, np.ndarray]
    periods: Mapping[str, float]
    partners: np.ndarray | None = None

    @cached_property
    def nodes(self) -> Nodes:
        """The nodes, arranged as a geometry."""
        periods = [self.periods.get(axis) for axis in self.positions]
        return arrange(list(self.positions.values()), periods)

    @cached_property
    def tree(self) -> KDTree:
        """A search tree of the nodes. Its `data` are their positions (node, axis)."""
        return KDTree(listed_positions(self.positions), balanced_tree=False)

    def describe(self, node: int) -> str:
        """Return where the node of this flat index stands, such as "x = 0.5, y = 2"."""
        parts = [f"{self.names[axis]} = {values.flat[node]:g}" for axis, values in self.positions.items()]
        return ", ".join(parts)


class Layout:
    """The variables of a Dataset that are analysed, and their sites.

    Args:
        dataset: The ensemble.
        member: The name of the member dimension.
        source: What error messages call the ensemble.
        wanted: The variables that the user asked for, or None to choose them here.
        observed: The variables that the table names.
        columns: The table's headings, or None if an operator of the user's replaces the table.
        periodic: The length of each ring, by the name of its axis or of its coordinate.
        scratch: Where the fields are kept, if not in memory.

    Attributes:
        axes: The Dataset's coordinates.
        grids: By name, the grid of every variable that could be analysed.
        lead: The name of the variable on whose grid the analysis is made.
        periods: For each axis that is a ring, the ring's length.
        main: The site of the lead variable.
        sites: By name and in alphabetical order, the site of each variable that is analysed.
    """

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
        self.dataset = dataset
        self.member = member
        self.source = source
        self.scratch = scratch
        self.axes = Axes(dataset, member, source, columns)
        self.grids = self._find_grids()

        names = self._choose_variables(wanted)
        observed_names = self._observed_among(names, observed)
        self.lead = self._choose_lead(self._preferably_per_member(names), observed_names)
        self._refuse_times_and_empty_dimensions([*observed_names, self.lead])
        self._refuse_lead_without_coordinates()
        self.periods = self._checked_periods(periodic)
        self.main = self._main_site()

        # A variable that all members share is left out, unless something needs it.
        needed = {self.lead, *observed_names, *(wanted or ())}
        analysed = {name for name in names if name in needed or member in dataset[name].dims}
        self.sites = self._find_sites(sorted(analysed), must_pair=bool(wanted))

    def of_member(self, member: int, names: Collection[str]) -> "Layout":
        """Return the layout with only the variables `names` of the member of this index, in memory."""
        selection = {self.member: slice(member, member + 1)}
        variables = {}
        for name in names:
            variables[name] = self.dataset.variables[name].isel(selection, missing_dims="ignore").compute()
        layout = copy(self)
        layout.dataset = xr.Dataset(variables, {self.member: [member]})
        layout.scratch = None
        return layout

    def _find_grids(self) -> dict[str, VariableGrid]:
        """Return the grid of each numeric variable, apart from coordinates and their cells' bounds."""
        finder = GridFinder(self.axes)
        cell_bounds = {str(variable.attrs.get("bounds")) for variable in self.dataset.variables.values()}
        numeric = [str(name) for name, array in self.dataset.data_vars.items() if array.dtype.kind in "fiu"]
        grids = {}
        for name in numeric:
            if self.axes.spans(name) and name not in cell_bounds:
                grids[name] = finder.grid_of(name)
        coordinates = {name for grid in grids.values() for name in grid.coordinates.values()}
        return {name: grid for name, grid in grids.items() if name not in coordinates}

    def _choose_variables(self, wanted: Sequence[str] | None) -> list[str]:
        """Return the variables that the user asked for, or else all that look like fields."""
        for name in wanted or ():
            if name not in self.grids:
                raise InputError(f"{self.source}: unknown variable '{name}'; known: {', '.join(self.grids)}")
        if not self.grids:
            raise InputError(
                f"{self.source}: no variable has both the dimension {self.member} and one of space"
            )
        if wanted:
            return list(wanted)

        # Whole numbers beside real ones are flags or labels.
        names = list(self.grids)
        real = [name for name in names if is_real(self.dataset.variables[name])]
        if set(real) & set(self._preferably_per_member(names)):
            return real
        return names

    def _preferably_per_member(self, names: list[str]) -> list[str]:
        """Return those of the variables that have the member dimension, or all if none has."""
        per_member = [name for name in names if self.member in self.dataset[name].dims]
        return per_member or names

    def _observed_among(self, names: list[str], observed: Sequence[str]) -> list[str]:
        """Return those of the variables that the table may mean. Refuse a name that is in two groups."""
        for text in set(observed) - set(names):
            namesakes = [name for name in names if plain_name(name) == text]
            if len(namesakes) > 1:
                listed = " and ".join(namesakes)
                raise InputError(f"{self.source}: has {listed}; name one of them in the table")
        return [name for name in names if any(_may_mean(text, name) for text in observed)]

    def _choose_lead(self, names: list[str], observed_names: list[str]) -> str:
        """Return the variable whose grid the analysis has: an observed one, or one with more axes."""
        observed_dimensions = [
            set(self.grids[name].dimensions or self.axes.spans(name)) for name in observed_names
        ]

        def merits(name: str) -> tuple[object, ...]:
            dimensions = set(self.grids[name].dimensions)
            is_at_one_time = self._time_or_empty_dimension(name) is None
            has_coordinates = bool(dimensions)
            holds_sensors = any(observed <= dimensions for observed in observed_dimensions)
            variables_on_grid = sum(set(self.grids[other].dimensions) == dimensions for other in names)
            node_count = np.prod([self.dataset.sizes[dimension] for dimension in dimensions])
            return (
                is_at_one_time,
                has_coordinates,
                holds_sensors,
                len(dimensions),
                variables_on_grid,
                node_count,
                -len(self.axes.spans(name)),  # a scalar is better than a vector
            )

        return max(names, key=merits)

    def _time_or_empty_dimension(self, name: str) -> str | None:
        """Return the first dimension that a variable spans and that is a time or empty, if there is one."""
        for dimension in self.axes.spans(name):
            if is_time(self.dataset, dimension) or self.dataset.sizes[dimension] == 0:
                return dimension
        return None

    def _refuse_times_and_empty_dimensions(self, names: list[str]) -> None:
        for name in names:
            dimension = self._time_or_empty_dimension(name)
            if dimension is not None:
                cause = f"the dimension {dimension} has the length {self.dataset.sizes[dimension]}"
                raise InputError(
                    f"{self.source}: {name}: {cause}; a forecast has one time and at least two points"
                )

    def _refuse_lead_without_coordinates(self) -> None:
        if self.grids[self.lead].dimensions:
            return
        dimension = self.axes.spans(self.lead)[-1]
        if plain_name(dimension).startswith("phony_dim"):
            raise unread_layout(self.source, "is plain HDF5, with blocks or arrays that have no coordinates")
        raise InputError(
            f"{self.source}: the dimension {dimension} has no coordinates; add x (and y, z) along it"
        )

    def _checked_periods(self, periodic: Mapping[str, float]) -> dict[str, float]:
        """Return the rings' lengths by axis. Refuse one that does not suit the lead variable's grid."""
        coordinates = self.grids[self.lead].coordinates
        axis_of = {axis: axis for axis in coordinates} | {name: axis for axis, name in coordinates.items()}
        periods = {}
        for name, period in periodic.items():
            if name not in axis_of:
                raise InputError(f"periodic: unknown axis '{name}'; {self.source} has {', '.join(axis_of)}")
            axis = axis_of[name]
            lines = np.unique(self.axes.values(coordinates[axis]).values).astype(float)
            extent = np.ptp(lines)
            widest_gap = np.diff(lines).max(initial=0)
            shortest = extent * (1 - PERIOD_ROUNDING)
            longest = extent + max(SEAM_CELLS * widest_gap, SEAM_SHARE * extent)
            if not shortest <= period <= longest:
                raise InputError(
                    f"periodic: {name}={period:g} does not suit {self.source}, where it runs from "
                    f"{lines[0]:.9g} to {lines[-1]:.9g}; give the length of the whole ring"
                )
            periods[axis] = float(period)
        return periods

    def _main_site(self) -> Site:
        """Return the lead variable's site, less any axis along which nothing changes, as a 2D mesh's z."""
        grid = self.grids[self.lead]
        positions = {axis: variable.values for axis, variable in grid.positions(self.axes).items()}
        extents = {axis: np.ptp(values) for axis, values in positions.items()}
        least_extent = SHORTEST_AXIS * max(extents.values())
        positions = {axis: values for axis, values in positions.items() if extents[axis] > least_extent}

        for name in grid.coordinates.values():
            if name in grid.dimensions and _has_repeats(self.dataset[name].values):
                raise InputError(f"{self.source}: the coordinate {name} has the same value twice")
        lines = list(positions.values())
        if not lines or (len(lines) == 1 and _has_repeats(lines[0])):
            listed = ", ".join(grid.coordinates.values())
            raise InputError(f"{self.source}: {listed} has the same value twice; is a coordinate missing?")
        names = {axis: grid.coordinates[axis] for axis in positions}
        return Site(grid.dimensions, names, positions, self.periods)

    def _find_sites(self, names: list[str], must_pair: bool) -> dict[str, Site]:
        """Return the variables' sites. One that has none is refused if `must_pair`, and else left out."""
        sites = {}
        by_spans: dict[tuple[str, ...], Site | None] = {}
        for name in names:
            spans = self.axes.spans(name)
            if spans not in by_spans:
                by_spans[spans] = self._site_of(name)
            site = by_spans[spans]
            if site is not None:
                sites[name] = site
            elif must_pair:
                raise InputError(
                    f"{self.source}: {name} is not on the grid of {self.lead}, nor on one that goes with it"
                )
        return sites

    def _site_of(self, name: str) -> Site | None:
        """Return a variable's site, or None if its grid does not go with the main site."""
        main = self.main
        if self._time_or_empty_dimension(name) is not None:
            return None
        if set(main.dimensions) <= set(self.axes.spans(name)):
            return main

        grid = self.grids[name]
        paired = pair_by_index(self.axes, name, grid, main.dimensions, main.positions)
        if paired is not None:
            names = {axis: grid.coordinates.get(axis, main.names[axis]) for axis in paired.positions}
            return Site(paired.dimensions, names, paired.positions, self.periods, paired.partners)
        paired = pair_by_distance(self.axes, grid, main.positions)
        if paired is not None:
            return Site(paired.dimensions, grid.coordinates, paired.positions, self.periods, paired.partners)
        return None


def _has_repeats(values: np.ndarray) -> bool:
    return np.unique(values).size < values.size


def _may_mean(text: str, name: str) -> bool:
    """Return whether a table's text may mean the variable `name`, or a component such as U[0] or U_x."""
    text = text.lower()
    spellings = {name.lower(), plain_name(name).lower()}
    before_bracket = text.partition("[")[0]
    if text in spellings or before_bracket in spellings:
        return True
    before_suffix = text[:-1].rstrip("_.:")
    return text[-1:] in "xyz012" and before_suffix in spellings
