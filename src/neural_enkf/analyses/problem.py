"""A user's ensemble and table, checked and brought into the filters' terms, and the way back."""

from dataclasses import replace

import numpy as np
import xarray as xr

from neural_enkf.constraints.bounds import Bounds
from neural_enkf.constraints.declared import Declared, not_positive
from neural_enkf.constraints.walls import held_cells
from neural_enkf.datasets.conserved import Gas
from neural_enkf.datasets.fields import Field, Rewrite, read_fields
from neural_enkf.datasets.layout import Layout
from neural_enkf.datasets.members import Members
from neural_enkf.datasets.options import StateOptions
from neural_enkf.datasets.parameters import Parameters
from neural_enkf.datasets.sensors import Sensors, UserOperator, Warn, operated_sensors, placed_sensors
from neural_enkf.datasets.state import State, is_marker
from neural_enkf.datasets.times import is_time, member_times
from neural_enkf.errors import InputError
from neural_enkf.files.conventions import is_packed, is_real, marks_members, physical, unpacked
from neural_enkf.files.ensembles import Forecast
from neural_enkf.files.outputs import FILE_NAMES
from neural_enkf.files.tables import Table
from neural_enkf.filters.ensemble import Ensemble
from neural_enkf.parallel import pieces, thread_map

AIR = 1.4


class Problem:
    """`places` has the sensors' variables and columns, and is None with an operator of the user's."""

    def __init__(
        self,
        forecast: Forecast,
        places: Table | None,
        options: StateOptions,
        warn: Warn,
        one_time: bool = True,
        threads: int = 1,
        declared: Declared | None = None,
    ) -> None:
        dataset, source = forecast.dataset, forecast.source
        self.members, self.options = Members(forecast), options
        self.threads, self.disposable, self.declared = threads, forecast.disposable, declared
        members = self.members
        observed = list(dict.fromkeys(places.texts("variable"))) if places else []
        columns = list(places.cells.columns) if places else None
        self.layout = Layout(
            dataset,
            members.dimension,
            source,
            options.analysed,
            [*observed, *options.conserved],
            columns,
            options.periodic,
        )
        self.time = members.common_time(member_times(dataset, members.dimension)) if one_time else None
        self.parameters = Parameters(dataset, options.parameters, members)

        fields = read_fields(self.layout)
        if declared:
            fields.sort(key=lambda field: declared.variables.index(field.name))
        thread_map(lambda field: field.extremes, fields, threads)
        members.check_values(fields)
        members.check_written(fields)
        fields = [
            field for field in fields if not all(np.isnan(field.values[i]).all() for i in members.sound)
        ] or fields
        self.gas = Gas(fields, options.conserved, options.gamma or AIR, source) if options.conserved else None
        if self.gas:
            self.gas.check(members)
            fields = self.gas.fields(observed)
        named = self._named_positive(fields, options.positive)
        for cause in members.settle(options.skip_failed):
            warn(cause)

        self.fields = fields
        sound = (
            [replace(field, values=field.values[members.sound]) for field in fields]
            if members.failed
            else fields
        )
        self.state = State(sound, self.layout.main, source, None if declared else held_cells, threads)
        self.bounds = Bounds(self.state, named)
        positive = tuple(self.bounds.positive.tolist())
        may_vanish = tuple(np.flatnonzero(self.bounds.never_negative & ~self.bounds.positive).tolist())
        self.ensemble = Ensemble(
            self.state.values, self.state.geometry, positive, self.parameters.rows(), may_vanish
        )

    def _named_positive(self, fields: list[Field], names: list[str] | None) -> list[bool] | None:
        if names is None:
            return None
        if self.gas:
            names = [*names, "rho", "p"]
        for name in names:
            if name not in self.layout.dataset.data_vars and name not in (field.name for field in fields):
                known = ", ".join(field.name for field in fields)
                raise InputError(f"positive: unknown variable '{name}'; {self.layout.source} has {known}")
        derived = self.gas.primitive if self.gas else []
        named = [
            field.name in names or (field.variable in names and field not in derived) for field in fields
        ]
        for field in np.array(fields)[named]:
            if field.extremes.min() >= 0:
                continue
            negative = field.values < 0
            solid = negative.all(axis=0) & is_marker(field.values[0])
            self.members.fail_where(field, negative & ~solid, "{:g}", ", but was named positive")
        return named

    def sensors(self, table: Table, now: np.ndarray, operator: UserOperator | None, warn: Warn) -> Sensors:
        """For the rows `now` that hold a value."""
        alive = now.copy()
        alive[now] = ~np.isnan(table.where(now).numbers("value"))
        if operator:
            return operated_sensors(table.where(alive), alive, operator, self._each_member)
        return placed_sensors(table.where(alive), self.layout, self.state, warn)

    def _each_member(self, fields: np.ndarray) -> dict[str, xr.Dataset]:
        dataset, members = self.dataset_with(fields), self.members
        for name in self.layout.sites:
            if is_packed(variable := dataset.variables[name]) or np.isnan(physical(variable)).any():
                dataset[name] = unpacked(variable)
        return {f"{members.names[i]} ({i})": dataset.isel({members.dimension: i}) for i in members.sound}

    @property
    def changing(self) -> list[str]:
        """The variables that an analysis rewrites."""
        fields = [field for field, varies in zip(self.fields, self.state.varies, strict=True) if varies]
        return sorted({field.variable for field in (self.gas.written(fields) if self.gas else fields)})

    def dataset_with(self, analysis: np.ndarray, in_place: bool = False) -> xr.Dataset:
        rewrite, moving = Rewrite(self.layout, self.changing, in_place), np.flatnonzero(self.state.varies)

        def put(own: slice) -> None:
            members = self.members.sound[own]
            changes = {self.fields[i]: self.state.on_nodes(i, analysis[own, i], own) for i in moving.tolist()}
            rewrite.put(self.gas.restored(changes, members) if self.gas else changes, members)

        thread_map(put, pieces(len(analysis), analysis[0].size), self.threads)
        return rewrite.dataset()

    def fault(self, analysis: np.ndarray, numbers: np.ndarray) -> str | None:
        """Why no solver can start from an analysis that nothing mended, if none can."""
        positive = np.flatnonzero(self.bounds.positive & bool(self.declared))
        causes = [
            not_positive(self.fields[i].name, analysis[:, i].astype(np.float32), numbers) for i in positive
        ]
        return "after the analysis, " + " and ".join(filter(None, causes)) if any(causes) else None

    def not_analysed(self) -> list[str]:
        """The variables that differ between the members, and that the analysis leaves as they are."""
        dataset, member = self.layout.dataset, self.members.dimension
        analysed = {*self.layout.sites, *self.parameters.variables}
        names = []
        for name, variable in dataset.variables.items():
            is_label = marks_members(dataset, name) or name in (member, FILE_NAMES)
            if member in variable.dims and name not in analysed and not is_label:
                if variable.size == variable.sizes[member] and is_time(dataset, str(name)):
                    continue
                first, *others = (variable.isel({member: index}) for index in self.members.sound)
                if not all(map(first.equals, others)):
                    scalar = first.size == 1 and is_real(variable)
                    names.append(f"{name} (--parameters would update it)" if scalar else str(name))
        return names
