"""Which variables of a Dataset may be coordinates, and of which axis.

The names x, y and z come first, then what a file's attributes declare, and a guess from any other name
comes last. A coordinate that the table has a column for outranks them all.
"""

import re
from collections.abc import Collection
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import xarray as xr

from neural_enkf.ensembles.datasets.times import is_time
from neural_enkf.ensembles.formats.conventions import plain_name
from neural_enkf.errors import InputError

AXES = ("x", "y", "z")

# By axis, the patterns of a coordinate's standard name and units in the CF conventions.
STANDARD_NAMES = {
    "x": r"(grid_)?longitude|projection_x_coordinate",
    "y": r"(grid_)?latitude|projection_y_coordinate",
    "z": r"depth|height|altitude|model_level_number",
}
UNITS = {"x": r"degrees?_?e(ast)?", "y": r"degrees?_?n(orth)?"}

# By axis, the patterns of the names that solvers commonly give to a coordinate.
USUAL_NAMES = {
    "x": r"^(x?lon|east|x_|xc$)|_(x|lon)$",
    "y": r"^(x?lat|north|y_|yc$)|_(y|lat)$",
    "z": r"^(z_|zc$)|_z$",
}

# A region crosses the date line if its longitudes span more than WRAPPED_SPAN, and have a gap that is
# wider than both WRAPPED_GAP and WRAPPED_GAP_RATIO times the gap across the date line itself.
WRAPPED_SPAN = 300  # degrees
WRAPPED_GAP = 90  # degrees
WRAPPED_GAP_RATIO = 3


class AxisReason(IntEnum):
    """Why a variable is taken for a coordinate. The best reason is the lowest."""

    IN_TABLE = 0
    NAMED = 1
    DECLARED = 2
    GUESSED = 3


class AxisCandidate(NamedTuple):
    """The axis (x, y or z) of which a variable may be the coordinate, and the reason to think so."""

    axis: str
    reason: AxisReason


class Axes:
    """The variables of a Dataset that may be coordinates, and their values.

    Args:
        dataset: The ensemble.
        member: The name of the member dimension.
        source: What error messages call the ensemble.
        columns: The table's headings, which may show what the user takes for coordinates. It is None if
            there is no table.

    Attributes:
        candidates: By name, the variables that may be coordinates.

    Raises:
        InputError: If a coordinate differs between the members.
    """

    def __init__(
        self, dataset: xr.Dataset, member: str, source: str, columns: Collection[str] | None
    ) -> None:
        self.dataset = dataset
        self.member = member
        self.source = source
        self.has_table = columns is not None
        self.columns = columns or ()
        self.candidates: dict[str, AxisCandidate] = {}
        for name in map(str, dataset.variables):
            candidate = self._as_candidate(name)
            if candidate is not None:
                self.candidates[name] = candidate

    def spans(self, name: str) -> tuple[str, ...]:
        """Return the dimensions that a variable *spans*: all but the members' and those of length one."""
        sizes = self.dataset.variables[name].sizes
        return tuple(
            str(dimension) for dimension, size in sizes.items() if dimension != self.member and size != 1
        )

    def values(self, name: str) -> xr.Variable:
        """Return the variable of this name for one member, with only the dimensions that it spans."""
        variable = self.dataset.variables[name]
        if self.member in variable.dims and variable.dtype.kind == "f":
            # A member that failed has no values, so the first complete one is taken.
            other_dimensions = [dimension for dimension in variable.dims if dimension != self.member]
            is_complete = variable.notnull().all(other_dimensions).values
            variable = variable.isel({self.member: [is_complete.argmax()]})
        spans = self.spans(name)
        return variable.isel({dimension: 0 for dimension in variable.dims if dimension not in spans})

    def is_longitude(self, name: str) -> bool:
        """Return whether the variable of this name is a longitude, by its name or its attributes."""
        attributes = self.dataset.variables[name].attrs
        standard_name = str(attributes.get("standard_name", ""))
        units = str(attributes.get("units", ""))
        description = f"{plain_name(name)} {standard_name} {units}"
        return bool(re.search(r"(?i)longitude|degrees?_?e|(^|_)x?lon", description))

    def positions(self, name: str) -> xr.Variable:
        """Return the coordinate of this name as floats. Longitudes across the date line come in one piece."""
        variable = self.values(name).astype(float).to_base_variable()
        if self.is_longitude(name) and np.ptp(variable.values) > WRAPPED_SPAN:
            longitudes = np.unique(variable.values)
            gaps = np.diff(longitudes)
            gap_at_date_line = 360 - np.ptp(longitudes)
            if gaps.max() > max(WRAPPED_GAP, WRAPPED_GAP_RATIO * gap_at_date_line):
                is_before_gap = variable <= longitudes[gaps.argmax()]
                return variable + 360 * is_before_gap
        return variable

    def _as_candidate(self, name: str) -> AxisCandidate | None:
        """Return the axis of which a variable may be the coordinate, or None if it is no coordinate."""
        variable = self.dataset.variables[name]
        if variable.dtype.kind not in "fiu" or not self.spans(name) or is_time(self.dataset, name):
            return None
        candidate = _suggested_axis(name, variable)
        if candidate is None or self._is_data(name, candidate):
            return None
        if self._differs_between_members(name):
            raise InputError(
                f"{self.source}: {name} varies with {self.member}: the members must be on one grid"
            )
        heading = plain_name(name).lower()
        if heading not in AXES and heading in self.columns:
            return AxisCandidate(candidate.axis, AxisReason.IN_TABLE)
        return candidate

    def _is_data(self, name: str, candidate: AxisCandidate) -> bool:
        """Return whether a variable only looks like a coordinate.

        It may be a bed called z, a mass fraction called Y, or the depth of the water.
        """
        if name in self.dataset.coords:
            return False
        if _attribute(self.dataset.variables[name], "axis") == candidate.axis:
            return False
        if all(self._has_own_coordinate(dimension) for dimension in self.spans(name)):
            return True
        if candidate.axis == "z" and candidate.reason == AxisReason.DECLARED:
            return True
        return self._differs_between_members(name) and plain_name(name) != "x"

    def _has_own_coordinate(self, dimension: str) -> bool:
        """Return whether a dimension has a variable of its own name that is more than a count."""
        labels = self.dataset.variables.get(dimension)
        if labels is None:
            return False
        return labels.dtype.kind == "f" or plain_name(labels.dims[0]).lower() in AXES

    def _differs_between_members(self, name: str) -> bool:
        """Return whether the members' values of a variable differ, where they have any."""
        variable = self.dataset.variables[name]
        if self.member not in variable.dims:
            return False
        agrees = (variable == self.values(name)) | variable.isnull()
        return not agrees.all()


def _suggested_axis(name: str, variable: xr.Variable) -> AxisCandidate | None:
    """Return the axis that a variable's name or attributes point to, if any."""
    lower_name = plain_name(name).lower()
    if lower_name in AXES:
        return AxisCandidate(lower_name, AxisReason.NAMED)
    for axis in AXES:
        if _declares_axis(variable, axis):
            return AxisCandidate(axis, AxisReason.DECLARED)
    for axis in AXES:
        if re.search(USUAL_NAMES[axis], lower_name):
            return AxisCandidate(axis, AxisReason.GUESSED)
    return None


def _declares_axis(variable: xr.Variable, axis: str) -> bool:
    """Return whether a variable's attributes make it a coordinate of this axis."""
    if _attribute(variable, "axis") == axis:
        return True
    if re.fullmatch(STANDARD_NAMES[axis], _attribute(variable, "standard_name")):
        return True
    return axis in UNITS and bool(re.fullmatch(UNITS[axis], _attribute(variable, "units")))


def _attribute(variable: xr.Variable, key: str) -> str:
    """Return an attribute as text in lower case, which is empty if the variable lacks it."""
    return str(variable.attrs.get(key, "")).lower()
