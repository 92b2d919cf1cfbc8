"""Choose which of a run's analysed fields to show, and read their values."""

import numpy as np
import xarray as xr

from neural_enkf.reports.pictures.maps import middle_slice
from neural_enkf.runs.results import Result

# These are the views of a field, by the titles of their panels.
MEAN = "Mean"
MEMBER = "One member"
TRUTH = "Truth"
SPREAD = "Spread"

LEAST_SPREAD = 1e-12  # the members agree on a field whose spread is nowhere above this


class ShownFields:
    """The fields in which a run's members differ at its end. In 3D, only the middle slice is shown.

    Args:
        result: The run.
        most: The largest number of fields to show.

    Attributes:
        states: The run's analyses.
        units: The known units, by name.
        names: The fields to show. Observed ones come first, and the components of vectors last.
        coordinates: The x of each shown node and, beyond 1D, its y.
        is_slice: Whether the shown nodes are a slice of a 3D field.
    """

    def __init__(self, result: Result, most: int) -> None:
        states = result.states.isel(stage=1)
        self.states = states
        self.units = result.units

        axes = [axis for axis in "xyz" if f"sensor_{axis}" in states and axis in states]
        grids = xr.broadcast(*[states[axis] for axis in axes])
        self._space_dimensions = grids[0].dims if grids else ()
        coordinates = [grid.values.ravel() for grid in grids]
        self.is_slice = len(axes) > 2
        self._shown_nodes = middle_slice(coordinates[2]) if self.is_slice else slice(None)
        self.coordinates = [values[self._shown_nodes] for values in coordinates[:2]]

        names = [name for name in self._names_by_interest() if self._covers_space(name)]
        names = [name for name in names if self._has_spread(name)]
        self.names = names[:most]

    def at(self, name: str, cycle: int) -> dict[str, np.ndarray]:
        """Return the views of one analysis of a field by title, each with a value per shown node.

        There is no member if the run stored none, and no truth if it has none.

        Args:
            name: The field.
            cycle: The cycle's index, from 0.
        """
        analysis = self.states.isel(cycle=cycle)
        if name in analysis:
            members = analysis[name].load()
            mean = members.mean("member")
            views = {MEAN: mean, MEMBER: members[self._first_surviving_member(name)]}
            # Unlike `std`, this gives NaN without a warning in the solids.
            sum_of_squares = ((members - mean) ** 2).sum("member", min_count=2)
            spread = (sum_of_squares / (members.count("member") - 1)) ** 0.5
        else:
            views = {MEAN: analysis[f"{name}_average"]}
            spread = analysis[f"{name}_spread"]
        if f"{name}_true" in analysis:
            views[TRUTH] = analysis[f"{name}_true"]
        views[SPREAD] = spread
        return {title: self._at_shown_nodes(view) for title, view in views.items()}

    def over(self, name: str, cycles: np.ndarray, nodes: np.ndarray | slice) -> dict[str, np.ndarray]:
        """Return the views of several analyses of a field by title, each as (cycle, node).

        Args:
            name: The field.
            cycles: The cycles' indices, from 0.
            nodes: Which of the shown nodes to return.
        """
        rows: dict[str, list[np.ndarray]] = {}
        for cycle in cycles:
            for title, values in self.at(name, cycle).items():
                rows.setdefault(title, []).append(values[nodes])
        return {title: np.array(values) for title, values in rows.items()}

    def _names_by_interest(self) -> list[str]:
        observed = set()
        if "sensor_variable" in self.states:
            observed = set(self.states.sensor_variable.values)

        def rank(name: str) -> tuple[bool, bool]:
            is_component = name[-1].isdigit()
            return name not in observed, is_component

        names = [str(name) for name in self.states["variable"].values]
        return sorted(names, key=rank)

    def _covers_space(self, name: str) -> bool:
        """Return whether the variable has one value at each node."""
        stored_name = name if name in self.states else f"{name}_spread"
        dimensions = set(self.states[stored_name].dims) - {"cycle", "member"}
        return dimensions == set(self._space_dimensions)

    def _has_spread(self, name: str) -> bool:
        last_spread = self.at(name, -1)[SPREAD]
        return np.nanmax(last_spread, initial=0) > LEAST_SPREAD

    def _first_surviving_member(self, name: str) -> int:
        """Return the first member that lasts to the run's end. A lost one is all NaN."""
        last_analysis = self.states[name][-1]
        survives = last_analysis.notnull().any(self._space_dimensions)
        return int(survives.values.argmax())

    def _at_shown_nodes(self, field: xr.DataArray) -> np.ndarray:
        values = field.transpose(*self._space_dimensions).values
        return values.ravel()[self._shown_nodes]
