"""From a sensor's output, such as volts, to what it measures.

A sensor's *sensitivity* is its output per unit of what it measures. A bare number is in volts per the
sensor's `unit`. The column's heading or the cell itself may name others, as "14.5 mV/psi" does.
"""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from neural_enkf.errors import InputError, Warn
from neural_enkf.sensors.tables.cells import DECIMAL
from neural_enkf.sensors.tables.table import EMPTY, NO_CONVERSION, Table
from neural_enkf.support.units import conversion, is_unit, is_voltage, without_gauge

SENSITIVITY = "sensitivity"
NUMBER_AND_UNIT = re.compile(rf"({DECIMAL})\s*([A-Za-zµμ]*V\b.*|[A-Za-zµμ]+\s*/.+)")


@dataclass(frozen=True)
class Sensitivity:
    """A sensor's output per unit of what it measures.

    Attributes:
        size: The output per `unit`. It is negative for a sensor that is inverted.
        output: The unit of the output, or "" if none is named.
        unit: The sensor's unit, or "" if it has none, and so is in its field's.
        place: Where it is given, for messages.
    """

    size: float
    output: str
    unit: str
    place: str

    def factor(self, file_unit: str, subject: str, warn: Warn) -> float:
        """Return the factor from a file's numbers to the sensor's unit.

        Args:
            file_unit: The unit that the file gives its numbers, or "".
            subject: What messages call those numbers, such as "scope.csv: CH1".
            warn: Is told if the unit of the output has to be assumed.
        """
        if not file_unit:
            return 1 / self.size
        change = conversion(file_unit, self.output or "V")
        if change is not None:
            to_output, _ = change
            if not self.output and to_output != 1:
                warn(
                    f"{subject} is in '{file_unit}', and its sensitivity of {self.size:g} is taken to be in "
                    f"volts per {self.unit or 'unit'}; the heading 'sensitivity (V)' or 'sensitivity (mV)' "
                    "says which it is"
                )
            return to_output / self.size

        plain_file_unit, _ = without_gauge(file_unit)
        plain_unit, _ = without_gauge(self.unit)
        is_scaled = conversion(plain_file_unit, plain_unit or "Pa") is not None
        if is_scaled or self.output or not self.unit:
            raise InputError(
                f"{subject} is in '{file_unit}', but {self.place} gives it a sensitivity, which is for a "
                f"file in {self.output or 'volts'}; leave that empty if the file is scaled already"
            )
        warn(f"{subject} is in '{file_unit}', so its sensitivity is taken to be in that per {self.unit}")
        return 1 / self.size


def sensitivities_of(table: Table) -> list[Sensitivity | None]:
    """Return the checked sensitivity in each row of a table, or None for a row that has none."""
    table = table.named([SENSITIVITY])
    if not table.has(SENSITIVITY):
        return [None] * len(table.cells)

    numbers = []
    stated_units = []
    for text in table.texts(SENSITIVITY):
        with_unit = NUMBER_AND_UNIT.fullmatch(text)
        numbers.append(with_unit[1] if with_unit else text)
        stated_units.append(with_unit[2] if with_unit else table.units.get(SENSITIVITY, ""))
    # It may be the list's only number with a decimal mark.
    has_comma = table.decimal_comma or any(re.fullmatch(r"-?0,\d+|-?\d+,\d\d?", text) for text in numbers)
    sizes = replace(table.with_column(SENSITIVITY, numbers), decimal_comma=has_comma).numbers(SENSITIVITY)
    cause = "must be a number other than 0; leave it empty for a file that is scaled already"
    table.refuse((sizes == 0) | np.isinf(sizes), SENSITIVITY, cause)

    # A table with a row per reading repeats a few sensitivities many times.
    known: dict[tuple[float, str, str], Sensitivity] = {}
    sensitivities: list[Sensitivity | None] = []
    for row, key in enumerate(zip(sizes.tolist(), stated_units, table.row_units(), strict=True)):
        if numbers[row].lower() in EMPTY:
            sensitivities.append(None)
            continue
        if key not in known:
            known[key] = _sensitivity(*key, table.place(row))
        sensitivities.append(known[key])
    return sensitivities


def _sensitivity(size: float, stated_unit: str, unit: str, place: str) -> Sensitivity:
    """Return a sensitivity per the sensor's `unit`, from one that may be in "mV" or "mV/psi"."""
    output, _, per = (part.strip() for part in stated_unit.partition("/"))
    if output and not is_unit(output) and not per:
        raise InputError(f"{place}: the sensitivity's unit '{stated_unit}' is not one such as mV/bar")
    if not unit and per != "unit":
        unit = per
    if is_voltage(unit or "1"):
        raise InputError(
            f"{place}: unit '{unit}' must be that of what the sensor measures, such as bar, since it has a "
            "sensitivity; sigma is in that unit too"
        )
    if per and per != "unit":
        change = conversion(without_gauge(unit)[0], without_gauge(per)[0])
        if change is None:
            raise InputError(f"{place}: the sensitivity is per '{per}', but the sensor's unit is '{unit}'")
        factor, _ = change
        size *= factor
    return Sensitivity(size, output, unit, place)


def with_row_sensitivities(table: Table, warn: Warn) -> Table:
    """Return a table with a row per reading, with each value that has a sensitivity in its row's unit."""
    table = table.named([SENSITIVITY])
    if not table.has(SENSITIVITY):
        return table
    file_unit = table.units.get("value", "")
    sensitivities = sensitivities_of(table)
    units = table.row_units()

    distinct = dict.fromkeys(filter(None, sensitivities))
    factors = {given: given.factor(file_unit, f"{table.source}: value", warn) for given in distinct}
    values = table.numbers("value")
    lacks_one = np.zeros(len(units), bool)
    for row, sensitivity in enumerate(sensitivities):
        if sensitivity:
            values[row] *= factors[sensitivity]
            units[row] = sensitivity.unit
        elif file_unit:
            units[row] = units[row] or file_unit
            lacks_one[row] = conversion(file_unit, units[row]) != NO_CONVERSION
    table.refuse(lacks_one, SENSITIVITY, f"is empty, but the values are in '{file_unit}'")

    table = table.with_column("value", values).with_column(table.unit_column, pd.array(units, object))
    return table.without_unit("value").without_column(SENSITIVITY)
