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
from neural_enkf.sensors.locating import LocatedSensors, field_indices, locate, position_column
from neural_enkf.sensors.observations import Observations, Operator, weighted_sensors
from neural_enkf.sensors.tables.rows import values_and_sigmas
from neural_enkf.sensors.tables.sensor_lists import instrument_columns
from neural_enkf.sensors.tables.table import Table
from neural_enkf.sensors.tables.units import in_axis_unit, in_fields_units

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
        variables: The index of the field that each sensor reads (sensor,). None with a user's operator.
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
    variables = list(dict.fromkeys(table.texts("variable")))
    return Observed(variables, list(table.cells.columns))


def require_ideal(table: Table) -> None:
    """Refuse a table that gives a sensor an uncertain zero or gain, a response time or a saturation."""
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


def placed_sensors(table: Table, layout: Layout, state: StackedFields, warn: Warn) -> Sensors:
    """Return sensors that each read one field, interpolated at their place.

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
    neighbours, weights = _joined_stencils(located, variables)

    # Along an axis that its field lacks, a sensor stands at the point that it reads most.
    heaviest = neighbours[np.arange(variables.size), weights.argmax(axis=1)]
    positions = state.geometry.coordinates_of(heaviest)
    main_axes = list(layout.main.positions)
    bases = np.zeros(variables.size)
    for index, sensors in located.items():
        rows = variables == index
        field_axes = [main_axes.index(axis) for axis in state.fields[index].site.positions]
        positions[np.ix_(field_axes, rows)] = sensors.positions
        bases[rows] = sensors.bases

    operator = weighted_sensors(variables, neighbours, weights)
    observations = Observations(values, sigma, operator, positions)
    forms = [field.form for field in state.fields]
    return Sensors(table, observations, variables, forms=forms, bases=bases)


def _with_places_in_axes_units(table: Table, layout: Layout, warn: Warn) -> Table:
    """Return the table with its columns of places converted to the units of the forecast's coordinates."""
    for axis, coordinate in layout.main.names.items():
        unit = str(layout.dataset.variables[coordinate].attrs.get("units", ""))
        column = position_column(table, layout.main, axis)
        table = in_axis_unit(table, column, unit, warn)
    return table


def _joined_stencils(
    located: dict[int, LocatedSensors], variables: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Join each field's stencils into the points and the weights (sensor, neighbour) of all the sensors.

    A stencil with fewer points than the widest is filled up with repeats of them, which have no weight.
    """
    width = max((sensors.points.shape[1] for sensors in located.values()), default=1)
    neighbours = np.zeros((variables.size, width), int)
    weights = np.zeros((variables.size, width))
    for index, sensors in located.items():
        rows = variables == index
        count = sensors.points.shape[1]
        neighbours[rows] = sensors.points[:, np.arange(width) % count]
        weights[rows, :count] = sensors.weights
    return neighbours, weights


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
