"""Compare the Datasets of the members' files, which must share a grid and units before they are joined."""

from collections import Counter
from collections.abc import Hashable, Mapping
from pathlib import Path

import numpy as np
import xarray as xr

from neural_enkf.ensembles.formats.conventions import member_dimension
from neural_enkf.support.units import conversion

COORDINATE_TOLERANCE = 1e-6  # the share of its extent by which a coordinate may differ between files


def most_typical(members: Mapping[Path, xr.Dataset]) -> Path:
    """Return the first of the files whose variables have the most common names, shapes and units."""
    outlines = {path: _outline(member, path) for path, member in members.items()}
    most_common_outline, _ = Counter(outlines.values()).most_common(1)[0]
    return next(path for path, outline in outlines.items() if outline == most_common_outline)


def _outline(member: xr.Dataset, path: Path) -> str:
    """Return a text that is equal for files whose variables have the same names, shapes and units."""
    dimension = member_dimension(member, path)
    outline = []
    for name in sorted(member.variables, key=str):
        variable = member.variables[name]
        shape = [size for axis, size in variable.sizes.items() if axis != dimension]
        outline.append((name, shape, variable.attrs.get("units")))
    return repr(outline)


def grid_difference(reference: xr.Dataset, other: xr.Dataset, dimension: str | None) -> str | None:
    """Describe the first difference in two files' variables, shapes or coordinates, or return None.

    Args:
        reference: The file that is taken to be right.
        other: The file to check.
        dimension: The member dimension, if the files have one. Its length may differ.
    """
    unshared = set(reference.variables) ^ set(other.variables)
    if unshared:
        names = sorted(str(name) for name in unshared)
        return f"only one of them has {', '.join(names)}"

    for name, expected in reference.variables.items():
        found = other.variables[name]
        expected_shape = _named_shape(expected, dimension)
        found_shape = _named_shape(found, dimension)
        if found_shape != expected_shape:
            return f"{name} has the shape {dict(found_shape)}, not {dict(expected_shape)}"
        is_grid = name in reference.coords and dimension not in expected.dims and expected.size > 1
        if is_grid and not _is_same_coordinate(expected, found):
            return f"its coordinate {name} differs"
    return None


def _named_shape(variable: xr.Variable, dimension: str | None) -> list[tuple[Hashable, int | str]]:
    """Return each dimension's name and length, in order, with "any" as the member dimension's length."""
    return [(axis, "any" if axis == dimension else size) for axis, size in variable.sizes.items()]


def _is_same_coordinate(expected: xr.Variable, found: xr.Variable) -> bool:
    """Return whether two coordinates are equal, apart from the rounding of floats."""
    if expected.dtype.kind == "f" and found.dtype.kind == "f":
        expected_values = expected.values
        largest_difference = np.abs(expected_values - found.values).max()
        if largest_difference <= COORDINATE_TOLERANCE * np.ptp(expected_values):
            return True
    return expected.equals(found)  # which also accepts NaN in the same places


def unit_difference(reference: xr.Dataset, other: xr.Dataset) -> str | None:
    """Describe the first variable that has other units in `other` than in `reference`, or return None.

    Units may be spelled differently, or be left out.
    """
    for name, variable in reference.variables.items():
        expected = str(variable.attrs.get("units", ""))
        found = str(other.variables[name].attrs.get("units", ""))
        if expected and found and not _is_same_unit(expected, found):
            return f"{name} is in {found}, and not in {expected}"
    return None


def _is_same_unit(expected: str, found: str) -> bool:
    factor_and_offset = conversion(found, expected)
    return factor_and_offset is not None and np.allclose(factor_and_offset, (1, 0), atol=0)
