"""A state's fields as plain arrays, and what a fixed set of sensors reads of them."""

import re
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
import xarray as xr

from neural_enkf.ensembles.datasets.conserved import ConservedGas
from neural_enkf.ensembles.datasets.fields import Field, read_fields
from neural_enkf.ensembles.datasets.forms import Form
from neural_enkf.ensembles.problem import Problem
from neural_enkf.errors import InputError, Warn
from neural_enkf.sensors.placement import Sensors, placed_sensors
from neural_enkf.sensors.screening import impossible
from neural_enkf.sensors.tables.table import Table

Snapshot = dict[str, np.ndarray]  # per field, (member, *space)


def _stored_name(field: Field) -> str:
    """U[0] is U_0."""
    return re.sub(r"\[|, |/", "_", field.name).removesuffix("]")


class Snapshots:
    """For states with the layout of this problem's. `sensors` has a row for each."""

    def __init__(self, problem: Problem, sensors: Table, warn: Warn = lambda text: None) -> None:
        self.problem, self.warn = problem, warn
        # A reading of 0 ± 1, once converted, is each sensor's offset and factor.
        unit = replace(sensors, cells=sensors.cells.assign(value=0.0, sigma=1.0))
        self.sensors = placed_sensors(unit, problem.layout, problem.state, warn)
        self._offset, self._factor = self.sensors.observations.values, self.sensors.observations.sigma
        assert self.sensors.variables is not None
        self.observed = [_stored_name(problem.state.fields[index]) for index in self.sensors.variables]
        self.units = [problem.state.fields[index].units for index in self.sensors.variables]

    @cached_property
    def dimensions(self) -> dict[str, list[str]]:
        fields = self._fields(self.problem.layout.dataset)
        return {name: list(field.site.dimensions) for name, field in fields.items()}

    def _fields(self, dataset: xr.Dataset) -> dict[str, Field]:
        layout, gas = copy(self.problem.layout), self.problem.gas
        layout.dataset = dataset
        fields = read_fields(layout)
        if declared := self.problem.declared:
            fields.sort(key=lambda field: declared.variables.index(field.name))
        if gas:
            names = list(dict.fromkeys(field.variable for field in gas.conserved))
            fields += ConservedGas(fields, names, gas.gamma, layout.source).primitive
        return {_stored_name(field): field for field in fields}

    def of(self, dataset: xr.Dataset) -> Snapshot:
        """Of the sound members."""
        sound = self.problem.members.sound
        return {name: values[sound] for name, values in self._arrays(dataset).items()}

    def _arrays(self, dataset: xr.Dataset) -> Snapshot:
        fields = self._fields(dataset).items()
        return {
            name: f.values.reshape(-1, *(dataset.sizes[d] for d in f.site.dimensions)) for name, f in fields
        }

    def of_member(self, state: xr.Dataset) -> Snapshot:
        member, model = self.problem.members.dimension, self.problem.layout.dataset
        for name in self.problem.layout.sites:
            if name not in state or state[name].size * model.sizes[member] != model[name].size:
                raise InputError(f"the true run's {name} is missing, or is not on the members' grid")
        state = state.drop_vars(member, errors="ignore")
        snapshot = self._arrays(state if member in state.dims else state.expand_dims(member))
        if np.isnan(self.read(snapshot)).any():
            raise InputError("the true run has NaN where the sensors stand")
        return snapshot

    def read(self, snapshot: Snapshot) -> np.ndarray:
        """(member, sensor)"""
        state, operator = self.problem.state, self.sensors.observations.operator
        fields = [snapshot[_stored_name(field)] for field in state.fields]
        near = []
        for values, field, link in zip(fields, state.fields, state.links, strict=True):
            values = values.reshape(len(values), -1)[:, (nodes := link.sources[operator.points])]
            near.append(field.form.analysed(values, field.form.base[nodes]) if field.form else values)
        return self.sensors.converted(operator.apply(np.stack(near, axis=1).astype(float)), Form.written)

    def read_series(self, states: Sequence[Mapping[str, np.ndarray]]) -> np.ndarray:
        """(state, sensor), from the values of the layout's variables, as each state holds them."""
        layout = self.problem.layout
        stacked = {}
        for name in layout.sites:
            like = layout.dataset.variables[name].transpose(layout.member, ..., missing_dims="ignore")
            space = [dimension for dimension in like.dims if dimension != layout.member]
            values = np.array([state[name] for state in states]).reshape(-1, *(like.sizes[d] for d in space))
            stacked[name] = xr.Variable([layout.member, *space], values, like.attrs, like.encoding)
        labels = {
            name: own
            for name, own in layout.dataset.variables.items()
            if own.dtype.kind in "UO" and layout.member not in own.dims
        }
        return self.read(self._arrays(xr.Dataset(stacked | labels)))

    def with_readings(self, values: np.ndarray, sigma: np.ndarray, used: np.ndarray, drawn: bool) -> Sensors:
        """For an analysis, from readings in the table's units."""
        table = replace(self.sensors.table, cells=self.sensors.table.cells.assign(value=values, sigma=sigma))
        values, sigma = self.in_fields_units(values, sigma)
        observations = replace(self.sensors.observations, values=values, sigma=sigma)
        return replace(self.sensors, table=table, observations=observations, drawn=drawn).where(used)

    def in_fields_units(self, values: np.ndarray, sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._factor * values + self._offset, self._factor * sigma

    def as_written(self, values: np.ndarray) -> np.ndarray:
        """In the table's units."""
        return (values - self._offset) / self._factor

    def impossible(self, values: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        assert self.sensors.variables is not None
        in_forms = self.sensors.converted(values, Form.analysed)
        return impossible(
            self.problem.bounds, self.sensors.variables, self.as_written(values), in_forms, sigma
        )

    def coordinates(self) -> dict[str, tuple[list[str], np.ndarray]]:
        """Of the fields and of the sensors. x, y and z are always among them, unless a field has the name."""
        layout, found = self.problem.layout, {}
        for site in set(layout.sites.values()):
            for name in site.names.values():
                variable = layout.axes.values(name)
                found[name.replace("/", "_")] = (list(map(str, variable.dims)), variable.values)
        positions = self.sensors.observations.positions
        assert positions is not None
        for (axis, name), row in zip(layout.main.names.items(), positions, strict=True):
            found[f"sensor_{axis}"] = (["sensor"], row)
            if axis not in (*self.dimensions, *layout.dataset.dims):
                found.setdefault(axis, found[name.replace("/", "_")])
        return found
