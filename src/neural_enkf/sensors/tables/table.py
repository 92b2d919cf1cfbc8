"""A table of cells that knows where each row came from, so that an error can name the place."""

import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from neural_enkf.ensembles.formats.limits import MOST_ROWS, refuse_over
from neural_enkf.errors import InputError
from neural_enkf.sensors.tables.headings import column_name, name_and_unit
from neural_enkf.support.units import conversion, without_gauge

NUMERIC_COLUMNS = ("x", "y", "z", "x2", "y2", "z2", "time", "value", "sigma")
# The columns whose headings may name a unit.
COLUMNS_WITH_UNITS = (*NUMERIC_COLUMNS, "lon", "lat", "longitude", "latitude")
# What people and programs write for an empty cell, in lower case.
EMPTY = {"", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "null", "none", "-", "--"}
NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|[+-]?inf(inity)?", re.IGNORECASE)
# The factor and the offset of a conversion between two spellings of one unit.
NO_CONVERSION = (1.0, 0.0)


class ForeignRow(str):
    """The whole place of a row that was taken from another table, as its label in this one's index."""


@dataclass(frozen=True)
class Table:
    """The cells of a file or a DataFrame. No method changes a table: each returns another.

    Attributes:
        cells: The cells, under lower-case column names. The index says where each row stands in its source.
        source: What messages call the table, such as its file's path.
        row_word: What messages call a row, such as "line" in a file.
        decimal_comma: Whether its numbers are written as 1,5 and not as 1.5.
        units: The unit of each column that names one, in its heading or in the line below.
    """

    cells: pd.DataFrame
    source: str = "observations"
    row_word: str = "row"
    decimal_comma: bool = False
    units: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, frame: pd.DataFrame, **details: Any) -> "Table":
        """Make a table of a DataFrame, and take the columns' units from their headings.

        Args:
            frame: The cells, under their headings as they were written.
            **details: Other attributes of the table, such as `source`.
        """
        units = {}
        for heading in frame.columns:
            _, unit = name_and_unit(heading)
            units[column_name(heading)] = unit
        table = cls(frame.rename(columns=column_name), units=units, **details)
        refuse_over(MOST_ROWS, len(frame), "rows", table.source)
        return table.named(COLUMNS_WITH_UNITS)

    def has(self, name: str) -> bool:
        """Return whether a column has this name."""
        return name in self.cells.columns

    def column(self, name: str) -> pd.Series:
        """Return the column of this name, and raise an InputError unless there is exactly one."""
        count = list(self.cells.columns).count(name)
        if count == 1:
            return self.cells[name]
        cause = f"the column '{name}' is given twice" if count else f"there is no column '{name}'"
        raise InputError(f"{self.source}: {cause}; found: {', '.join(self.cells.columns)}")

    def texts(self, name: str) -> list[str]:
        """Return the cells of the named column as texts, without the spaces around them."""
        return [str(cell).strip() for cell in self.column(name).tolist()]

    def numbers(self, name: str) -> np.ndarray:
        """Return the cells of the named column as floats (row,), with NaN for an empty cell."""
        numbers, others = self.plain_numbers(name)
        for position, cell in others.items():
            if cell.lower() not in EMPTY:
                numbers[position] = self._number(cell, name, position)
        return numbers

    def plain_numbers(self, name: str) -> tuple[np.ndarray, dict[int, str]]:
        """Read those cells of a column that are plain numbers or blank, which is fast for a long record.

        Returns:
            The numbers (row,), with NaN for any other cell, and those other cells by their positions.
        """
        column = self.column(name)
        if pd.api.types.is_any_real_numeric_dtype(column):
            return column.to_numpy(float, na_value=np.nan, copy=True), {}

        cells = list(map(str, column.tolist()))
        texts = cells
        if self.decimal_comma:
            texts = [cell.replace(".", "point").replace(",", ".") for cell in cells]
        joined = "".join(texts)
        if "_" in joined or not joined.isascii():  # Python would read 1_000 as a number
            texts = [text if text.isascii() and "_" not in text else "other" for text in texts]
        with suppress(ValueError):
            return np.array(texts, float), {}

        numbers = []
        others = {}
        for position, text in enumerate(texts):
            try:
                numbers.append(float(text or "nan"))
            except ValueError:
                numbers.append(np.nan)
                others[position] = cells[position].strip()
        return np.array(numbers, float), others

    def _number(self, cell: str, name: str, position: int) -> float:
        """Read one cell as a number. Its column's name and its row's position are for the messages."""
        text = cell.replace("\u2212", "-")  # the typographic minus
        text = re.sub(r"^([-+]) +", r"\1", text)  # loggers put the sign at the cell's edge
        text = text.replace("D", "e").replace("d", "e")  # Fortran's 1.0D-3
        if self.decimal_comma:
            if "." in text:
                raise InputError(
                    f"{self.place(position)}: {name} '{cell}' has a point, but other numbers have a "
                    "decimal comma; use one decimal mark and no thousands separator"
                )
            text = text.replace(",", ".")
        if not NUMBER.fullmatch(text):
            raise InputError(f"{self.place(position)}: {name} '{cell}' is not a number")
        return float(text)

    def place(self, position: int) -> str:
        """Return where the row at this position stands in its source, such as "gauges.csv, line 7"."""
        label = self.cells.index[position]
        if isinstance(label, ForeignRow):
            return label
        return f"{self.source}, {self.row_word} {label}"

    def places(self) -> pd.Index:
        """Return an index under which these rows keep their places in another table's messages."""
        return pd.Index([ForeignRow(self.place(row)) for row in range(len(self.cells))], dtype=object)

    def refuse(self, wrong: np.ndarray, name: str, cause: str, kind: type[InputError] = InputError) -> None:
        """Raise an error that quotes the first wrong cell of a column, if there is any.

        Args:
            wrong: Which rows are wrong (row,).
            name: The column to quote.
            cause: What the message says of the cell, such as "must be a number".
            kind: The class of the error.
        """
        if not wrong.any():
            return
        first = int(wrong.argmax())
        message = f"{self.place(first)}: {name} {self.texts(name)[first]!r} {cause}"
        others = int(wrong.sum()) - 1
        if others:
            message += f" (and {others} more)"
        raise kind(message)

    def where(self, keep: np.ndarray) -> "Table":
        """Return the table with only the rows that the mask `keep` marks."""
        return replace(self, cells=self.cells[keep])

    def with_column(self, name: str, cells: Any) -> "Table":
        """Return the table with the named column added or replaced. `cells` has one value, or one per row."""
        return replace(self, cells=self.cells.assign(**{name: cells}))

    def without_column(self, name: str) -> "Table":
        """Return the table without the named column, whether or not it has one."""
        return replace(self, cells=self.cells.drop(columns=name, errors="ignore"))

    def with_unit(self, name: str, unit: str) -> "Table":
        """Return the table with this unit noted for the named column."""
        return replace(self, units={**self.units, name: unit})

    def without_unit(self, name: str) -> "Table":
        """Return the table with no unit noted for the named column."""
        return self.with_unit(name, "")

    def renamed(self, names: Mapping[str, str]) -> "Table":
        """Return the table with columns renamed, where `names` maps each old name to its new one."""
        if not names:
            return self
        units = {names.get(column, column): unit for column, unit in self.units.items()}
        return replace(self, cells=self.cells.rename(columns=names), units=units)

    def named(self, names: Collection[str]) -> "Table":
        """Return the table with the columns of these names freed of their units: "p1 [kpa]" becomes "p1".

        A column keeps its heading if another one has the plain name already.
        """
        plain_names = {}
        for column in self.cells.columns:
            name, _ = name_and_unit(column)
            if name in names and not self.has(name):
                plain_names[column] = name
        return self.renamed(plain_names)

    @property
    def unit_column(self) -> str:
        """The name of the column that gives each row's unit, or that would if the table had one."""
        if self.has("units") and not self.has("unit"):
            return "units"
        return "unit"

    def row_units(self) -> list[str]:
        """Return the unit of each row's value and sigma, or "" for a row that names none."""
        if not self.has(self.unit_column):
            return [""] * len(self.cells)
        return ["" if text.lower() in EMPTY else text for text in self.texts(self.unit_column)]

    def with_row_units(self) -> "Table":
        """Return the table with the units in the headings of value and sigma moved to the unit column.

        Each sigma is converted to its row's unit. Beside a column of sensitivities, the values keep the unit
        in their heading, which is that of the sensors' output.
        """
        is_output = self.named(["sensitivity"]).has("sensitivity")
        value_unit = "" if is_output else self.units.get("value", "")
        sigma_unit = self.units.get("sigma", "")
        heading_unit = value_unit or sigma_unit
        if not heading_unit:
            return self
        units = [unit or heading_unit for unit in self.row_units()]
        table = self.with_column(self.unit_column, units)

        sigma_factors = np.ones(len(units))
        for unit in set(units):
            rows = np.equal(units, unit)
            if value_unit and conversion(value_unit, unit) != NO_CONVERSION:
                table.refuse(rows, self.unit_column, f"differs from '{value_unit}' in the heading of value")
            factor = _sigma_factor(sigma_unit or unit, unit)
            if factor is None:
                table.refuse(rows, "sigma", f"is in '{sigma_unit}', which cannot be converted to '{unit}'")
            else:
                sigma_factors[rows] = factor

        if (sigma_factors != 1).any():
            table = table.with_column("sigma", sigma_factors * table.numbers("sigma"))
        if value_unit:
            table = table.without_unit("value")
        return table.without_unit("sigma")


def _sigma_factor(given: str, wanted: str) -> float | None:
    """Return the factor that converts a sigma between two units, or None if there is none.

    A sigma is a difference, so that it does not matter whether a pressure is a gauge pressure.
    """
    plain_given, _ = without_gauge(given)
    plain_wanted, _ = without_gauge(wanted)
    change = conversion(plain_given, plain_wanted)
    if change is None:
        return None
    factor, _ = change
    return factor
