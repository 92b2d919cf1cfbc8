"""From the rows of a table to observations with their operator."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from neural_enkf.ensembles.datasets.forms import Form
from neural_enkf.ensembles.datasets.layout import Layout
from neural_enkf.ensembles.datasets.stacking import StackedFields
from neural_enkf.ensembles.problem import Observed, Problem
from neural_enkf.errors import InputError, Warn
from neural_enkf.sensors.interpolation import joined_stencils
from neural_enkf.sensors.locating import can_be_located, end_column, field_indices, locate, position_column
from neural_enkf.sensors.observations import Observations, Operator, joined_operator, weighted_sensors
from neural_enkf.sensors.tables.rows import values_and_sigmas
from neural_enkf.sensors.tables.sensor_lists import (
    instrument_columns,
    reads_function,
    with_ends_in_their_starts_units,
)
from neural_enkf.sensors.tables.table import Table
from neural_enkf.sensors.tables.units import in_axis_unit, in_fields_units
from neural_enkf.sensors.user_functions import functions_of, operator_of

NO_FIELD = -1  # in place of the index of a field, for a sensor that reads a function

# The user's own observation operator. From one member, it predicts a value for each row of the table.
UserOperator = Callable[[xr.Dataset], np.typing.ArrayLike]


@dataclass(frozen=True)
class Sensors:
    """The rows of a table that hold a value, as observations of a forecast.

    A field has a *form* if it is analysed otherwise than its file has it: a water level as the depth above
    a bed, say. The bed is then the form's *base*.

    Attributes:
        table: Those rows, one for each sensor.
        observations: Their values and sigmas in the fields' units, and their operator.
        variables: The index of the field that each sensor reads (sensor,), or NO_FIELD. None with a user's
            operator.
        drawn: Whether the values were drawn from a true run, so that none of them is in doubt.
        forms: The form of each of the state's fields, or None for a field that has none.
        bases: The base of its field's form at each sensor (sensor,). None with a user's operator.
    """

    table: Table
    observations: Observations
    variables: np.ndarray | None = None
    drawn: bool = False
    forms: Sequence[Form | None] = ()
    bases: np.ndarray | None = None

    @property
    def read_fields(self) -> np.ndarray:
        """Marks the sensors that read a field, and not a function or an operator of the user's."""
        if self.variables is None:
            return np.zeros(self.observations.values.size, bool)
        return self.variables != NO_FIELD

    def where(self, keep: np.ndarray) -> "Sensors":
        """Return only the sensors that the mask `keep` marks. They must not have a user's operator."""
        assert self.variables is not None and self.bases is not None
        return replace(
            self,
            table=self.table.where(keep),
            observations=self.observations.where(keep),
            variables=self.variables[keep],
            bases=self.bases[keep],
        )

    def converted(
        self, values: np.ndarray, how: Callable[[Form, np.ndarray, np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """Convert values into their fields' forms, or back. A NaN stays as it is.

        Args:
            values: Values at the sensors (..., sensor).
            how: `Form.analysed` to convert them into the forms, or `Form.written` to convert them back.
        """
        if self.bases is None:
            return values
        for index, form in enumerate(self.forms):
            if form is not None:
                to_convert = (self.variables == index) & ~np.isnan(values)
                values = np.where(to_convert, how(form, values, self.bases), values)
        return values

    def in_forms(self) -> Observations:
        """Return the observations with their values in the fields' forms, as the operator predicts them."""
        values = self.converted(self.observations.values, Form.analysed)
        return replace(self.observations, values=values)


def observed_by(table: Table) -> Observed:
    """Return what the state's layout needs to know of a table of sensors."""
    variables = list(dict.fromkeys(table.where(~reads_function(table)).texts("variable")))
    return Observed(variables, list(table.cells.columns))


def require_ideal(table: Table) -> None:
    """Refuse a table that gives a sensor any fault, such as an uncertain zero or a response time."""
    cause = "is heeded only by a smoother in a run, and one analysis would silently ignore it"
    for column in instrument_columns(table).values():
        is_set = np.nan_to_num(table.numbers(column)) != 0
        table.refuse(is_set, column, cause)


def sensors_of_rows(
    problem: Problem, table: Table, now: np.ndarray, operator: UserOperator | None, warn: Warn
) -> Sensors:
    """Return the sensors of those rows that belong to an analysis and hold a value.

    Args:
        problem: The forecast.
        table: The readings, with a row for each.
        now: Which rows are at the time of the analysis (row,).
        operator: The user's operator, or None to interpolate the fields at the rows' places.
        warn: Is told of a unit that has to be assumed.
    """
    used = now.copy()
    used[now] = ~np.isnan(table.where(now).numbers("value"))
    if operator:
        return _sensors_with_operator(table.where(used), used, operator, problem.each_member)
    return placed_sensors(table.where(used), problem.layout, problem.state, warn)


def sensors_in(problem: Problem, table: Table, warn: Warn) -> Sensors:
    """Return the sensors of a run's list, each of which reads either a field or a function.

    Args:
        problem: The forecast.
        table: A row for each sensor, with its value and sigma.
        warn: Is told of a unit that has to be assumed.
    """
    functions = functions_of(table)
    if not functions:
        return placed_sensors(table, problem.layout, problem.state, warn)
    is_placed = ~reads_function(table)
    placed = placed_sensors(table.where(is_placed), problem.layout, problem.state, warn)

    def widened(of_placed: np.ndarray | None, others: float | np.ndarray) -> np.ndarray:
        """Return an array (..., sensor) with the placed sensors' values, and `others` for the rest."""
        assert of_placed is not None
        whole = np.empty((*of_placed.shape[:-1], is_placed.size), of_placed.dtype)
        whole[..., is_placed] = of_placed
        whole[..., ~is_placed] = others
        return whole

    values, sigma = values_and_sigmas(table.where(~is_placed))
    of_fields = placed.observations
    observations = Observations(
        widened(of_fields.values, values),
        widened(of_fields.sigma, sigma),
        joined_operator(is_placed, of_fields.operator, operator_of(list(functions.values()), problem)),
        widened(of_fields.positions, np.nan),
        None if of_fields.ends is None else widened(of_fields.ends, np.nan),
    )
    variables = widened(placed.variables, NO_FIELD)
    return Sensors(table, observations, variables, forms=placed.forms, bases=widened(placed.bases, 0))


def can_be_placed(table: Table, problem: Problem) -> np.ndarray:
    """Mark those of some sensors of fields that are inside the domain, and not in a solid."""
    variables = field_indices(table, problem.state.fields, problem.layout.source)
    table = _with_places_in_axes_units(table, problem.layout, lambda text: None)
    marks = np.zeros(variables.size, bool)
    for index in np.unique(variables):
        rows = variables == index
        marks[rows] = can_be_located(table.where(rows), problem.layout, problem.state, index)
    return marks


def placed_sensors(table: Table, layout: Layout, state: StackedFields, warn: Warn) -> Sensors:
    """Return sensors that each read one field, interpolated at their place or averaged along their line.

    Args:
        table: A row for each sensor, with its place, variable, value and sigma.
        layout: The forecast's layout.
        state: The forecast's fields.
        warn: Is told of a unit that has to be assumed.
    """
    variables = field_indices(table, state.fields, layout.source)
    values, sigma = values_and_sigmas(table)
    row_fields = [state.fields[index] for index in variables]
    values, sigma = in_fields_units(table, values, sigma, row_fields, warn)
    table = _with_places_in_axes_units(table, layout, warn)

    # Each field may have nodes of its own, so that its sensors are located apart from the others.
    located = {}
    for index in np.unique(variables):
        located[index] = locate(table.where(variables == index), layout, state, index)
    parts = [(variables == index, sensors.stencils) for index, sensors in located.items()]
    neighbours, weights, _ = joined_stencils(parts, variables.size)

    # Along an axis that its field lacks, a sensor stands at the point that it reads most.
    heaviest = neighbours[np.arange(variables.size), weights.argmax(axis=1)]
    positions = state.geometry.coordinates_of(heaviest)
    ends = positions.copy()
    main_axes = list(layout.main.positions)
    bases = np.zeros(variables.size)
    for index, sensors in located.items():
        rows = variables == index
        field_axes = [main_axes.index(axis) for axis in state.fields[index].site.positions]
        positions[np.ix_(field_axes, rows)] = sensors.positions
        ends[np.ix_(field_axes, rows)] = sensors.ends
        bases[rows] = sensors.bases

    is_line = (positions != ends).any(axis=0)
    operator = weighted_sensors(variables, neighbours, weights, is_line if is_line.any() else None)
    observations = Observations(values, sigma, operator, positions, ends if is_line.any() else None)
    forms = [field.form for field in state.fields]
    return Sensors(table, observations, variables, forms=forms, bases=bases)


def _with_places_in_axes_units(table: Table, layout: Layout, warn: Warn) -> Table:
    """Return the table with its columns of places converted to the units of the forecast's coordinates."""
    table = with_ends_in_their_starts_units(table)
    for axis, coordinate in layout.main.names.items():
        unit = str(layout.dataset.variables[coordinate].attrs.get("units", ""))
        column = position_column(table, layout.main, axis)
        far_column = end_column(table, layout.main, axis)
        # A column's unit is dropped once it is heeded, so that placing the sensors again changes nothing.
        if far_column:
            far_unit = table.units.get(far_column) or table.units.get(column, "")
            table = replace(table, units={**table.units, far_column: far_unit})
            table = in_axis_unit(table, far_column, unit, warn).without_unit(far_column)
        table = in_axis_unit(table, column, unit, warn).without_unit(column)
    return table


def _sensors_with_operator(
    table: Table,
    used: np.ndarray,
    operator: UserOperator,
    members_of: Callable[[np.ndarray], dict[str, xr.Dataset]],
) -> Sensors:
    """Return sensors whose readings the user's operator predicts.

    Args:
        table: The rows that are used.
        used: Which of the whole table's rows those are. The operator gives a value for every row.
        operator: The user's operator.
        members_of: Turns fields (member, variable, point) into a Dataset for each member, by its name.
    """

    def apply(fields: np.ndarray) -> np.ndarray:
        predicted = []
        for name, member in members_of(fields).items():
            values = np.asarray(operator(member), float).ravel()
            if values.size != used.size:
                raise InputError(f"operator: gave {values.size} values for the table's {used.size} rows")
            if not np.isfinite(values[used]).all():
                raise InputError(f"operator: gave NaN or infinity for member {name}")
            predicted.append(values[used])
        return np.array(predicted)

    observed, sigma = values_and_sigmas(table)
    return Sensors(table, Observations(observed, sigma, Operator(slice(None), apply)))
