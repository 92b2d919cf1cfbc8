"""Read a model's states: their fields as plain arrays, and what a fixed set of sensors shows of them."""

import re
from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from itertools import compress

import numpy as np
import xarray as xr

from neural_enkf.ensembles.datasets.conserved import ConservedGas
from neural_enkf.ensembles.datasets.fields import Field, read_fields
from neural_enkf.ensembles.datasets.forms import Form
from neural_enkf.ensembles.datasets.stacking import is_marker
from neural_enkf.ensembles.formats.conventions import PACKING, RANGE, declared
from neural_enkf.ensembles.problem import Problem
from neural_enkf.errors import InputError, Warn
from neural_enkf.sensors.confinement import moved_within
from neural_enkf.sensors.correlation import redundancy
from neural_enkf.sensors.placement import Sensors, sensors_in
from neural_enkf.sensors.places import Places, UncertainPlaces
from neural_enkf.sensors.screening import impossible
from neural_enkf.sensors.tables.table import EMPTY, Table
from neural_enkf.sensors.traces import TraceReadings
from neural_enkf.sensors.user_functions import functions_of

Snapshot = dict[str, np.ndarray]  # each field under its stored name, with the shape (member, *space)
UNWRITTEN = 9e36  # netCDF fills a cell that was never written with a little more
ORDINARY = 3  # sigmas: no reading this near to the members' range is ever called impossible


def stored_name(field: Field) -> str:
    """Return a name that netCDF allows: U[0] is U_0."""
    return re.sub(r"\[|, |/", "_", field.name).removesuffix("]")


class StateReader:
    """Reads any states that have the same layout as those of one ensemble.

    Args:
        problem: That ensemble.
        sensors: A table with a row for each sensor.
        warn: Is told of trouble with the sensors' places and units.

    Attributes:
        sensors: The sensors, placed in that ensemble.
        placed: Those of them that read a field.
        functions: The functions that the others read, by those sensors' positions in the table.
        nodes: For each analysed field, the nodes that the sensors interpolate between.
        observed: The stored name of the field that each sensor reads, or a name for its function's value.
        units: The unit of that, for each sensor.
    """

    def __init__(self, problem: Problem, sensors: Table, warn: Warn = lambda text: None) -> None:
        self.problem = problem
        self.functions = functions_of(sensors)
        # A reading of 0 ± 1, once it is converted to the field's unit, is the sensor's offset and factor.
        self._listed = replace(sensors, cells=sensors.cells.assign(value=0.0, sigma=1.0))
        self._place(self._listed, warn)
        self._offset = self.sensors.observations.values
        self._factor = self.sensors.observations.sigma
        self._reads_field = self.sensors.read_fields
        assert self.placed.variables is not None
        self._sensor_fields = [problem.state.fields[index] for index in self.placed.variables]
        self.observed = [stored_name(field) for field in self._sensor_fields]
        self.units = [field.units for field in self._sensor_fields]
        for sensor in self.functions:
            self.observed.insert(sensor, self._name_of_quantity(sensor, warn))
            self.units.insert(sensor, sensors.row_units()[sensor])

    def _place(self, table: Table, warn: Warn) -> None:
        """Set all that depends on where the sensors stand."""
        state = self.problem.state
        self.sensors = sensors_in(self.problem, table, warn)
        self.placed = self.sensors.where(self.sensors.read_fields) if self.functions else self.sensors
        self._operator = self.placed.observations.operator
        self.nodes = {
            stored_name(field): link.sources[self._operator.points]
            for field, link in zip(state.fields, state.links, strict=True)
        }

    def _name_of_quantity(self, sensor: int, warn: Warn) -> str:
        """Return the name under which a sensor's function is scored: its variable, or else its own name.

        It is never scored with the sensors of a field, since its unit need not be theirs.
        """
        name = self.functions[sensor].sensor
        variable = self._listed.texts("variable")[sensor]
        fields = [stored_name(field) for field in self.problem.state.fields]
        unit = self._listed.row_units()[sensor]
        if variable in fields and unit:
            warn(
                f"{self._listed.place(sensor)}: the function of {name} must give its number in {unit}; "
                f"it is not converted from the unit of {variable}"
            )
        for candidate in (variable, name):
            if candidate.lower() not in EMPTY and candidate not in fields:
                return candidate
        return f"function {name}"

    @cached_property
    def uncertain_places(self) -> UncertainPlaces:
        """The parameters for the sensors' places."""
        return UncertainPlaces(self._listed)

    def moved(self, places: Places) -> "StateReader":
        """Return a reader whose sensors stand at one member's own places."""
        if not places:
            return self
        table = moved_within(self.uncertain_places, self.problem, places)
        _ = self.places  # it is slow to find, and the copy shares it
        other = copy(self)
        other._place(table, lambda text: None)
        return other

    @cached_property
    def dimensions(self) -> dict[str, list[str]]:
        """Each field's dimensions of space, under its stored name."""
        return {name: list(field.site.dimensions) for name, field in self._first_fields.items()}

    @cached_property
    def field_units(self) -> dict[str, str]:
        """Each field's unit, under its stored name. It is empty if the field declares none."""
        return {name: field.units for name, field in self._first_fields.items()}

    def coordinates(self) -> dict[str, tuple[list[str], np.ndarray]]:
        """Return the fields' and the sensors' coordinates, with x, y and z unless a field has that name."""
        layout = self.problem.layout
        found = {}
        for site in set(layout.sites.values()):
            for name in site.names.values():
                variable = layout.axes.values(name)
                found[name.replace("/", "_")] = (list(map(str, variable.dims)), variable.values)
        positions = self.sensors.observations.positions
        assert positions is not None
        for (axis, name), row in zip(layout.main.names.items(), positions, strict=True):
            found[f"sensor_{axis}"] = (["sensor"], row)
            if axis not in self.dimensions and axis not in layout.dataset.dims:
                found.setdefault(axis, found[name.replace("/", "_")])
        if self.sensors.observations.ends is not None:
            for axis, row in zip(layout.main.names, self.sensors.observations.ends, strict=True):
                found[f"sensor_{axis}2"] = (["sensor"], row)
        return found

    # From Datasets to fields.

    def of(self, dataset: xr.Dataset) -> Snapshot:
        """Return the sound members' fields, from a Dataset like the problem's own."""
        sound = self.problem.members.sound
        return {name: values[sound] for name, values in self._arrays(dataset).items()}

    def of_truth(self, state: xr.Dataset) -> Snapshot:
        """Return the fields of the true run's state, as an ensemble of one."""
        self._require_grid(state, "the true run's")
        snapshot = self._arrays_of_one(state)
        if np.isnan(self._read_fields(snapshot)).any():
            raise InputError("the true run has NaN where the sensors stand")
        return snapshot

    def of_one(self, state: xr.Dataset) -> Snapshot:
        """Return the fields of one member's state, as an ensemble of one, with no check of their values."""
        self._require_grid(state, "a member's")
        if self.places is None:
            return self._arrays_of_one(state)
        return {
            name: state.variables[variable].values.take(indices)[None]
            for name, (variable, indices) in self.places.items()
        }

    def _require_grid(self, state: xr.Dataset, whose: str) -> None:
        ensemble = self.problem.layout.dataset
        count = ensemble.sizes[self.problem.members.dimension]
        for name in self.problem.layout.sites:
            if name not in state or state.variables[name].size * count != ensemble.variables[name].size:
                raise InputError(f"{whose} {name} is missing, or is not on the members' grid")

    def _arrays_of_one(self, state: xr.Dataset) -> Snapshot:
        member = self.problem.members.dimension
        state = state.drop_vars(member, errors="ignore")
        return self._arrays(state if member in state.dims else state.expand_dims(member))

    @cached_property
    def _first_fields(self) -> dict[str, Field]:
        return self._fields(self.problem.layout.dataset)

    def _fields(self, dataset: xr.Dataset) -> dict[str, Field]:
        layout = copy(self.problem.layout)
        layout.dataset = dataset
        fields = read_fields(layout)
        if self.problem.declared:
            order = self.problem.declared.variables
            fields.sort(key=lambda field: order.index(field.name))
        gas = self.problem.gas
        if gas:
            names = list(dict.fromkeys(field.variable for field in gas.conserved))
            fields += ConservedGas(fields, names, gas.gamma, layout.source).primitive
        return {stored_name(field): field for field in fields}

    def _arrays(self, dataset: xr.Dataset) -> Snapshot:
        arrays = {}
        for name, field in self._fields(dataset).items():
            shape = [dataset.sizes[dimension] for dimension in field.site.dimensions]
            arrays[name] = field.values.reshape(-1, *shape)
        return arrays

    def _stacked(self, states: Sequence[Mapping[str, np.ndarray]]) -> xr.Dataset:
        """Make a Dataset with a member for each state, from the bare values of its variables."""
        layout = self.problem.layout
        variables = {}
        for name in layout.sites:
            like = layout.dataset.variables[name]
            sizes = {dimension: size for dimension, size in like.sizes.items() if dimension != layout.member}
            values = np.array([state[name] for state in states]).reshape(-1, *sizes.values())
            variables[name] = xr.Variable([layout.member, *sizes], values, like.attrs, like.encoding)
        for label, variable in layout.dataset.variables.items():
            if variable.dtype.kind in "UO" and layout.member not in variable.dims:
                variables[str(label)] = variable  # it may name a vector's components
        return xr.Dataset(variables)

    # From bare arrays to fields. This spares a long run the cost of a Dataset at each step.

    @cached_property
    def places(self) -> dict[str, tuple[str, np.ndarray]] | None:
        """For each field, its variable, and the flat indices (*space) of its values in that variable.

        It is None unless the fields are the variables' own numbers, with nothing to unpack or convert.
        """
        layout = self.problem.layout
        if self.problem.gas:
            return None
        indices = {}
        for name in layout.sites:
            variable = layout.dataset.variables[name]
            is_encoded = any(declared(variable, key) is not None for key in (*PACKING, *RANGE))
            if is_encoded or variable.dtype.kind != "f" or layout.member not in variable.dims:
                return None
            indices[name] = np.arange(variable.size // variable.sizes[layout.member], dtype=float)
        # Cut a state whose values are their own indices, and each field shows where it came from.
        cut = self._arrays(self._stacked([indices]))
        return {
            name: (field.variable, cut[name][0].astype(int)) for name, field in self._first_fields.items()
        }

    def of_arrays(self, variables: Mapping[str, np.ndarray]) -> Snapshot | None:
        """Return the fields of states that are plainly sound, or None if they need a closer look.

        Args:
            variables: The bare values of each of the layout's variables, with the member in front.
        """
        if self.places is None or self.problem.options.parameters or any(self.sensors.forms):
            return None
        snapshot = {}
        for name, (variable, indices) in self.places.items():
            values = variables[variable].reshape(len(variables[variable]), -1).take(indices, axis=1)
            if not self._is_plainly_sound(name, values.reshape(len(values), -1)):
                return None
            snapshot[name] = values
        return snapshot

    def _is_plainly_sound(self, name: str, values: np.ndarray) -> bool:
        """Test a field's values (member, node) for all that would make a close look drop a member."""
        if name in self._solids:
            is_solid = self._solids[name]
            if not np.isnan(values[:, is_solid]).all():
                return False
            values = values[:, ~is_solid]
        sizes = np.abs(values).max(axis=1, initial=0).tolist()
        if not sum(sizes) < UNWRITTEN:  # which NaN fails too
            return False
        if min(sizes) == 0 < max(sizes):  # a solver that stopped early may leave zeros
            return False
        field = self._first_fields[name]
        named_positive = self.problem.options.positive or ()
        must_be_positive = field.name in named_positive or field.variable in named_positive
        return not (must_be_positive and values.min(initial=0) < 0)

    @cached_property
    def _solids(self) -> dict[str, np.ndarray]:
        """The nodes at which no member has a value, for each field that has such nodes."""
        masks = {name: np.isnan(field.values).all(axis=0) for name, field in self._first_fields.items()}
        return {name: mask for name, mask in masks.items() if mask.any()}

    # From fields to what the sensors read, in the fields' units.

    def read(self, snapshot: Snapshot, states: Iterable[xr.Dataset] = ()) -> np.ndarray:
        """Return what the sensors read of some members, with the shape (member, sensor).

        Args:
            snapshot: The members' fields.
            states: The same members' whole states, which are only looked at if a sensor reads a function.
        """
        of_fields = self._read_fields(snapshot)
        if not self.functions:
            return of_fields
        return self.joined(of_fields, [self.read_functions(state) for state in states])

    def read_functions(self, state: xr.Dataset) -> list[float]:
        """Return the value of each of the `functions` for one member."""
        state = (
            state.squeeze(self.problem.layout.member) if self.problem.layout.member in state.dims else state
        )
        return [function(state) for function in self.functions.values()]

    def joined(self, of_fields: np.ndarray, of_functions: np.typing.ArrayLike) -> np.ndarray:
        """Join what the `placed` sensors and the `functions` read, both (state, sensor)."""
        if not self.functions:
            return of_fields
        values = np.empty((len(of_fields), self._reads_field.size))
        values[:, self._reads_field] = of_fields
        values[:, ~self._reads_field] = np.reshape(of_functions, (len(values), len(self.functions)))
        return values

    def _read_fields(self, snapshot: Snapshot) -> np.ndarray:
        """Return what the `placed` sensors read of the fields, with the shape (member, sensor)."""
        near = {}
        for name, nodes in self.nodes.items():
            near[name] = snapshot[name].reshape(len(snapshot[name]), -1)[:, nodes]
        return self.read_near(near)

    def read_near(self, near: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return what the `placed` sensors read, from each field's values (member, node) at its `nodes`."""
        analysed = []
        for field, (name, nodes) in zip(self.problem.state.fields, self.nodes.items(), strict=True):
            if field.form:
                analysed.append(field.form.analysed(near[name], field.form.base[nodes]))
            else:
                analysed.append(near[name])
        predicted = self._operator.apply(np.stack(analysed, axis=1).astype(float))
        return self.placed.converted(predicted, Form.written)

    def read_series(self, states: Sequence[Mapping[str, np.ndarray]]) -> np.ndarray:
        """Return what the `placed` sensors read (state, sensor) of several states' variables."""
        return self._read_fields(self._arrays(self._stacked(states)))

    # Measured readings. A table has them in units of its own.

    def in_fields_units(self, values: np.ndarray) -> np.ndarray:
        """Convert readings (..., sensor) from the table's units."""
        return self._factor * values + self._offset

    def sigma_in_fields_units(self, sigma: np.ndarray) -> np.ndarray:
        """Convert their standard deviations (..., sensor)."""
        return self._factor * sigma

    def in_tables_units(self, values: np.ndarray) -> np.ndarray:
        """Convert readings (..., sensor) from the fields' units."""
        return (values - self._offset) / self._factor

    def with_readings(self, values: np.ndarray, sigma: np.ndarray, used: np.ndarray, drawn: bool) -> Sensors:
        """Return the `used` sensors, ready for an analysis.

        Args:
            values: Each sensor's reading, in the table's units.
            sigma: Its standard deviation.
            used: Which of them to keep.
            drawn: Whether they were drawn around a true run, so that none of them is in doubt.
        """
        table = replace(self.sensors.table, cells=self.sensors.table.cells.assign(value=values, sigma=sigma))
        observations = replace(
            self.sensors.observations,
            values=self.in_fields_units(values),
            sigma=self.sigma_in_fields_units(sigma),
        )
        return replace(self.sensors, table=table, observations=observations, drawn=drawn).where(used)

    def converted_traces(
        self,
        readings: TraceReadings,
        correlation_length: float | None,
        is_candidate: np.ndarray | bool = False,
    ) -> TraceReadings:
        """Convert traces from the table's units, and let sensors within `correlation_length` count less."""
        values = self.in_fields_units(readings.values.T).T
        sigma = self.sigma_in_fields_units(readings.sigma.T).T
        factor = readings.sigma_factor
        if correlation_length:
            geometry = self.problem.state.geometry
            factor = (
                factor
                * redundancy(self.sensors.observations, geometry, correlation_length, is_candidate)[:, None]
            )
        return replace(readings, values=values, sigma=sigma, sigma_factor=factor)

    def impossible(self, values: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        """Mark the readings (..., sensor), in the fields' units, that no flow like these could give."""
        assert self.placed.variables is not None
        placed = self._reads_field  # nothing is known of a function's range
        in_forms = self.placed.converted(values[..., placed], Form.analysed)
        written = self.in_tables_units(values)[..., placed]
        marks = np.zeros(values.shape, bool)
        marks[..., placed] = impossible(
            self.problem.bounds, self.placed.variables, written, in_forms, sigma[..., placed]
        )
        return marks

    def are_ordinary(self, values: np.ndarray, sigma: np.ndarray, snapshot: Snapshot) -> bool:
        """Test cheaply that no reading (..., sensor) can be impossible beside fields from `of_arrays`."""
        names = list(compress(self.observed, self._reads_field))
        ranges = {name: (np.nanmin(snapshot[name]), np.nanmax(snapshot[name])) for name in set(names)}
        unlimited = (-np.inf, np.inf)  # as a function's value is
        low, high = np.transpose([ranges.get(name, unlimited) for name in self.observed])
        limits = {name: field.limits for name, field in zip(names, self._sensor_fields, strict=True)}
        least, most = np.transpose([limits.get(name, unlimited) for name in self.observed])
        beyond = np.maximum(np.maximum(low, least) - values, values - np.minimum(high, most))
        if (beyond > ORDINARY * sigma).any():
            return False
        is_outside = beyond > 0
        return not (is_outside.any() and is_marker(self.in_tables_units(values)[is_outside]).any())
