"""What attributes declare by the CF conventions: the member dimension, packing, missing cells and a range.

A *packed* variable stores raw numbers, usually integers, that stand for `raw * scale_factor + add_offset`.
Its *physical* values are the floats in the field's own units, with NaN in the missing cells.

xarray moves what it has decoded from a variable's attributes to its encoding, so both are looked at.
"""

from collections.abc import Hashable, Iterable
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from neural_enkf.errors import InputError

MEMBER_NAMES = ("member", "realization", "realisation", "ensemble", "ens")

# The attributes of the CF conventions.
SCALING = ("scale_factor", "add_offset")
FILLS = ("_FillValue", "missing_value")
RANGE = ("valid_range", "valid_min", "valid_max")
PACKING = (*SCALING, *FILLS, "_Unsigned")

# The names that our own readers add.
VOLUMES = "cell_volume"  # the coordinate that holds the cells' volumes
FLUX = "flux_on_faces"  # the attribute of a variable that the solver derives from the velocity

LOWER, UPPER = 0, 1  # the two sides of a range
LARGEST_FLOAT32 = 3e38  # rounded down


def plain_name(name: Hashable) -> str:
    """Return a variable's name without its netCDF groups: "p" for "flow/p"."""
    return str(name).rpartition("/")[2]


def marks_members(dataset: xr.Dataset, name: Hashable) -> bool:
    """Return whether the dimension or variable `name` of the `dataset` numbers or labels the members."""
    if plain_name(name).lower() in MEMBER_NAMES:
        return True
    if name not in dataset.variables:
        return False
    standard_name = dataset.variables[name].attrs.get("standard_name")
    return str(standard_name) == "realization"


def member_dimension(dataset: xr.Dataset, source: object) -> str | None:
    """Return the name of the dimension along which the members lie, or None if there is none.

    Args:
        dataset: An ensemble, or a single member.
        source: Its name in the error that is raised if several dimensions qualify.
    """
    candidates = {str(name) for name in dataset.dims if marks_members(dataset, name)}
    if not candidates:
        # A list of the members' labels shows the dimension too, whatever that is called.
        for name, variable in dataset.variables.items():
            if variable.ndim == 1 and marks_members(dataset, name):
                candidates.add(str(variable.dims[0]))
    if len(candidates) > 1:
        names = " and ".join(sorted(candidates))
        raise InputError(f"{source}: both {names} could be the member dimension; rename one")
    return candidates.pop() if candidates else None


def declared(variable: xr.Variable, key: str, default: Any = None) -> Any:
    """Return the `variable`'s attribute `key`, even if xarray has decoded it, or else the `default`."""
    if key in variable.attrs:
        return variable.attrs[key]
    return variable.encoding.get(key, default)


def stored_type(variable: xr.Variable) -> np.dtype:
    """Return the dtype that a variable has in its file, which xarray may have turned into floats."""
    if variable.dtype.kind == "f":
        return np.dtype(variable.encoding.get("dtype", variable.dtype))
    return np.dtype(variable.dtype)


def is_packed(variable: xr.Variable) -> bool:
    """Return whether a variable declares a scale factor or an offset."""
    return any(declared(variable, key) is not None for key in SCALING)


def is_real(variable: xr.Variable) -> bool:
    """Return whether a variable holds real numbers: it is stored as floats, or is packed.

    Other whole numbers are flags or labels, even if a mask has turned them into floats.
    """
    if variable.dtype.kind not in "fiu":
        return False
    return stored_type(variable).kind == "f" or is_packed(variable)


def _numbers_in(attribute: Any) -> np.ndarray:
    """Return an attribute's numbers as a flat array, which is empty if there are none."""
    if attribute is None:
        return np.empty(0)
    if not isinstance(attribute, str):
        return np.ravel(attribute)
    words = attribute.replace(",", " ").split()  # some programs write numbers as text
    try:
        return np.array(words, float)
    except ValueError:
        return np.empty(0)


def _scale_and_offset(variable: xr.Variable) -> tuple[float, float]:
    scales = _numbers_in(declared(variable, "scale_factor"))
    offsets = _numbers_in(declared(variable, "add_offset"))
    scale = float(scales[0]) if scales.size else 1.0
    offset = float(offsets[0]) if offsets.size else 0.0
    return scale, offset


def _apply_unsigned(variable: xr.Variable, numbers: np.ndarray) -> np.ndarray:
    """Reinterpret signed integers as unsigned ones, if the variable declares that they are."""
    is_unsigned = str(declared(variable, "_Unsigned")).lower() == "true"
    if is_unsigned and numbers.dtype.kind == "i":
        return numbers.astype(f"u{stored_type(variable).itemsize}")
    return numbers


def declared_range(variable: xr.Variable) -> tuple[float, float]:
    """Return the lowest and the highest valid value in the field's own units. An open side is infinite."""
    scale, offset = _scale_and_offset(variable)
    bounds = [-np.inf, np.inf]
    sides_by_key = {"valid_range": [LOWER, UPPER], "valid_min": [LOWER], "valid_max": [UPPER]}
    for key, sides in sides_by_key.items():
        if key not in variable.attrs:
            continue
        numbers = _apply_unsigned(variable, _numbers_in(variable.attrs[key]))
        # A range is declared in raw numbers, unless it is in floats and the variable is stored as integers.
        is_physical = numbers.dtype.kind == "f" and stored_type(variable).kind != "f"
        for side, number in zip(sides, numbers, strict=False):
            if variable.dtype == np.float32 and not is_packed(variable):
                # The bound is rounded as the values were: 0.1 in float32 is above 0.1.
                number = np.float32(np.clip(number, -LARGEST_FLOAT32, LARGEST_FLOAT32))
            if is_physical:
                bounds[side] = float(number)
            else:
                physical_side = UPPER - side if scale < 0 else side  # a negative scale swaps the sides
                bounds[physical_side] = float(number) * scale + offset
    return bounds[LOWER], bounds[UPPER]


def physical(variable: xr.Variable) -> np.ndarray:
    """Return a variable's values as floats in the field's own units, with NaN in the missing cells.

    A cell is missing if it holds a fill value, or lies outside the declared range. If nothing needs to
    change, the result is the variable's own array and not a copy.
    """
    values = variable.values
    scale, offset = _scale_and_offset(variable)
    is_packed_in_integers = is_packed(variable) and stored_type(variable).kind != "f"

    raw = _apply_unsigned(variable, values)
    if any(key in variable.attrs for key in SCALING):
        values = raw.astype(float) * scale + offset
    elif is_packed_in_integers:
        raw = np.round((values - offset) / scale)  # xarray has unpacked it, but fill values are raw
    elif values.dtype.kind != "f":
        values = raw.astype(float)
    if raw.size == 0:
        return values

    # Most fields lack nothing, which their extremes show without a mask of their size.
    lowest_raw = np.fmin.reduce(raw, axis=None)
    highest_raw = np.fmax.reduce(raw, axis=None)
    missing: Any = np.False_
    for fill_value in _fill_values(variable, raw.dtype):
        if lowest_raw <= fill_value <= highest_raw:
            missing = missing | (raw == fill_value)

    low, high = declared_range(variable)
    has_range = np.isfinite([low, high]).any()
    is_surely_in_range = values is raw and low <= lowest_raw and highest_raw <= high
    if has_range and not is_surely_in_range:
        rounding = abs(scale) / 2 if is_packed_in_integers else 0.0
        missing = missing | (values < low - rounding) | (values > high + rounding)

    if missing.any():
        return np.where(missing, np.nan, values)
    return values


def _fill_values(variable: xr.Variable, raw_type: np.dtype) -> list[Any]:
    """Return the raw numbers that mark a missing cell, ready to be compared with an array of `raw_type`."""
    fill_values: list[Any] = []
    for key in FILLS:
        numbers = _numbers_in(declared(variable, key))
        fill_values.extend(_apply_unsigned(variable, numbers))

    # netCDF puts a default in the cells that were never written. Bytes have no value to spare for it.
    stored = stored_type(variable)
    integers_use_default = declared(variable, "_FillValue") is None and stored.itemsize > 1
    if stored.kind == "f" or integers_use_default:
        type_code = stored.str[1:]  # such as f4, without the byte order
        fill_values.append(netCDF4.default_fillvals.get(type_code, np.nan))

    if raw_type.kind != "f":
        return fill_values
    with np.errstate(over="ignore"):
        return [raw_type.type(fill_value) for fill_value in fill_values]


def _physical_chunks(variable: xr.Variable) -> Any:
    """Return the physical values of a chunked variable as a dask array, without computing them."""
    # The function below must not refer to the variable, or each task would carry all of its chunks.
    dimensions = variable.dims
    attributes = dict(variable.attrs)
    encoding = dict(variable.encoding)

    def physical_chunk(chunk: np.ndarray) -> np.ndarray:
        return physical(xr.Variable(dimensions, chunk, attributes, encoding))

    empty_chunk = np.empty((0,) * variable.ndim, variable.dtype)
    return variable.data.map_blocks(physical_chunk, meta=physical_chunk(empty_chunk))


def unpacked(variable: xr.Variable) -> xr.Variable:
    """Return a variable of the physical values, with no packing, and with its range in their units."""
    values = _physical_chunks(variable) if variable.chunks else physical(variable)
    attributes = {key: value for key, value in variable.attrs.items() if key not in PACKING}
    low, high = declared_range(variable)
    bounds_by_key = {"valid_range": [low, high], "valid_min": low, "valid_max": high}
    for key, bounds in bounds_by_key.items():
        if key in attributes:
            attributes[key] = np.array(bounds, values.dtype)[()]  # a single bound becomes a scalar
    encoding = {key: value for key, value in variable.encoding.items() if key not in (*PACKING, "dtype")}
    return xr.Variable(variable.dims, values, attributes, encoding)


def writable(old: xr.Variable, in_place: bool = False) -> xr.Variable:
    """Return a variable in memory that starts with the old values, and can take new ones.

    It is unpacked, as the new values may leave the range of the old packing.

    Args:
        old: The variable to start from.
        in_place: Whether the result may share the old array, so that writing to it changes `old`.
    """
    needs_unpacking = is_packed(old) or not is_real(old)
    new = unpacked(old) if needs_unpacking else old
    if in_place and new.values.flags.writeable:
        return new.copy(data=new.values)
    return new.copy(data=np.array(new.values))


def missing_mark(variable: xr.Variable) -> float:
    """Return the number to write in a missing cell: the first fill value among the attributes, or NaN."""
    for key in FILLS:
        numbers = _numbers_in(variable.attrs.get(key))
        if numbers.size > 0:
            return float(numbers[0])
    return np.nan


def update_actual_range(variable: xr.Variable) -> None:
    """Bring a variable's attribute `actual_range` up to date with its values, if it has one."""
    if "actual_range" not in variable.attrs:
        return
    values = physical(variable)
    if np.isfinite(values).any():
        variable.attrs["actual_range"] = np.array([np.nanmin(values), np.nanmax(values)], variable.dtype)


def with_values(old: xr.Variable, values: np.ndarray) -> xr.Variable:
    """Return a copy of a variable with new values, and with attributes that are true of those.

    Args:
        old: The variable, which is left as it is.
        values: Physical values of the same shape, with NaN in the missing cells. A cell that was missing
            before keeps its mark, and one that is newly missing gets `missing_mark`.
    """
    new = writable(old)
    missing = np.isnan(values)
    if missing.any():
        newly_missing = missing & ~np.isnan(physical(old))
        np.copyto(new.values, missing_mark(new), where=newly_missing)
    np.copyto(new.values, values, where=~missing)
    update_actual_range(new)
    return new


def stale_fluxes(dataset: xr.Dataset, changed: Iterable[str]) -> list[str]:
    """Return the names of the fluxes on cell faces that no longer fit the analysed fields.

    A flux follows from the velocity and the density. So all are stale once a vector or a density changes.

    Args:
        dataset: A member or an ensemble, whose fluxes have the attribute `FLUX`.
        changed: The names of the variables that have new values.
    """
    changed_variables = [dataset.variables[name] for name in changed]
    if not any(_is_vector_or_density(variable) for variable in changed_variables):
        return []
    return [str(name) for name, variable in dataset.variables.items() if FLUX in variable.attrs]


def _is_vector_or_density(variable: xr.Variable) -> bool:
    return "component_3" in variable.dims or variable.attrs.get("units") == "kg m-3"
