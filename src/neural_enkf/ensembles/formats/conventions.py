"""What a variable's attributes declare by the CF conventions: packing, missing cells and a range.

xarray moves what it has decoded from the attributes to the encoding, so both are looked at.
"""

from collections.abc import Hashable, Iterable
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from neural_enkf.errors import InputError

MEMBER_NAMES = ("member", "realization", "realisation", "ensemble", "ens")
SCALING = ("scale_factor", "add_offset")
FILLS = ("_FillValue", "missing_value")
RANGE = ("valid_range", "valid_min", "valid_max")
PACKING = (*SCALING, *FILLS, "_Unsigned")
VOLUMES = "cell_volume"  # the coordinate in which our readers give those
FLUX = "flux_on_faces"  # our readers' attribute, for what the solver derives from the velocity


def plain_name(name: Hashable) -> str:
    """Without its groups."""
    return str(name).rpartition("/")[2]


def marks_members(dataset: xr.Dataset, name: Hashable) -> bool:
    attributes = dataset.variables[name].attrs if name in dataset.variables else {}
    return plain_name(name).lower() in MEMBER_NAMES or str(attributes.get("standard_name")) == "realization"


def member_dimension(dataset: xr.Dataset, source: object) -> str | None:
    names = {str(name) for name in dataset.dims if marks_members(dataset, name)}
    labels = (variable for name, variable in dataset.variables.items() if marks_members(dataset, name))
    names = names or {str(variable.dims[0]) for variable in labels if variable.ndim == 1}
    if len(names) > 1:
        raise InputError(
            f"{source}: both {' and '.join(sorted(names))} could be the member dimension; rename one"
        )
    return names.pop() if names else None


def declared(variable: xr.Variable, key: str, default: Any = None) -> Any:
    return variable.attrs.get(key, variable.encoding.get(key, default))


def stored_type(variable: xr.Variable) -> np.dtype:
    return np.dtype(
        variable.encoding.get("dtype", variable.dtype) if variable.dtype.kind == "f" else variable.dtype
    )


def is_packed(variable: xr.Variable) -> bool:
    return any(declared(variable, key) is not None for key in SCALING)


def is_real(variable: xr.Variable) -> bool:
    """Whole numbers are flags or labels, even if a mask has turned them into floats."""
    return variable.dtype.kind in "fiu" and (stored_type(variable).kind == "f" or is_packed(variable))


def _numbers(attribute: Any) -> np.ndarray:
    """Some programs write them as text."""
    if not isinstance(attribute, str):
        return np.ravel([] if attribute is None else attribute)
    try:
        return np.array(attribute.replace(",", " ").split(), float)
    except ValueError:
        return np.empty(0)


def _scaling(variable: xr.Variable) -> tuple[float, float]:
    scale, offset = (_numbers(declared(variable, key)) for key in SCALING)
    return float(scale[0]) if scale.size else 1.0, float(offset[0]) if offset.size else 0.0


def _unsigned(variable: xr.Variable, numbers: np.ndarray) -> np.ndarray:
    wanted = str(declared(variable, "_Unsigned")).lower() == "true" and numbers.dtype.kind == "i"
    return numbers.astype(f"u{stored_type(variable).itemsize}") if wanted else numbers


def declared_range(variable: xr.Variable) -> tuple[float, float]:
    """In the field's own units. A packed field declares it in packed ones, unless in another type."""
    bounds, (scale, offset) = [-np.inf, np.inf], _scaling(variable)
    for key, sides in zip(RANGE, ([0, 1], [0], [1]), strict=True):
        numbers = _unsigned(variable, _numbers(variable.attrs.get(key)))
        packed = numbers.dtype.kind != "f" or stored_type(variable).kind == "f"
        for side, number in zip(sides, numbers, strict=False):
            if variable.dtype == np.float32 and not is_packed(variable):
                number = np.float32(np.clip(number, -3e38, 3e38))  # 0.1 in float32 is above 0.1
            bounds[1 - side if packed and scale < 0 else side] = (
                float(number) * scale + offset if packed else float(number)
            )
    return bounds[0], bounds[1]


def physical(variable: xr.Variable) -> np.ndarray:
    """Floats in the field's own units, with NaN in the missing cells, however those are marked."""
    values, stored, (scale, offset) = variable.values, stored_type(variable), _scaling(variable)
    marks = [mark for key in FILLS for mark in _unsigned(variable, _numbers(declared(variable, key)))]
    if stored.kind == "f" or (declared(variable, "_FillValue") is None and stored.itemsize > 1):
        marks.append(netCDF4.default_fillvals.get(stored.str[1:], np.nan))  # of cells never written

    raw = _unsigned(variable, values)
    if any(key in variable.attrs for key in SCALING):
        values = raw.astype(float) * scale + offset
    elif is_packed(variable) and stored.kind != "f":
        raw = np.round((values - offset) / scale)
    elif values.dtype.kind != "f":
        values = raw.astype(float)
    (low, high), slack = (
        declared_range(variable),
        abs(scale) / 2 * (is_packed(variable) and stored.kind != "f"),
    )
    if not raw.size:
        return values
    # Most fields lack nothing, which their extremes show without a mask of their size.
    least, most = np.fmin.reduce(raw, axis=None), np.fmax.reduce(raw, axis=None)
    with np.errstate(over="ignore"):
        marks = [raw.dtype.type(mark) if raw.dtype.kind == "f" else mark for mark in marks]
    missing: Any = np.False_
    for mark in marks:
        if least <= mark <= most:
            missing = missing | (raw == mark)
    if np.isfinite([low, high]).any() and not (values is raw and low <= least and most <= high):
        missing = missing | (values < low - slack) | (values > high + slack)
    return np.where(missing, np.nan, values) if missing.any() else values


def _physical_chunks(variable: xr.Variable) -> Any:
    dimensions, attributes, encoding = variable.dims, dict(variable.attrs), dict(variable.encoding)

    def of(chunk: np.ndarray) -> np.ndarray:
        return physical(xr.Variable(dimensions, chunk, attributes, encoding))

    return variable.data.map_blocks(of, meta=of(np.empty((0,) * variable.ndim, variable.dtype)))


def unpacked(variable: xr.Variable) -> xr.Variable:
    """As floats that need no attribute to be read, and with attributes that are true of those."""
    values = _physical_chunks(variable) if variable.chunks else physical(variable)
    low, high = declared_range(variable)
    attributes = {key: value for key, value in variable.attrs.items() if key not in PACKING}
    for key, bounds in zip(RANGE, ([low, high], low, high), strict=True):
        if key in attributes:
            attributes[key] = np.array(bounds, values.dtype)[()]
    encoding = {key: value for key, value in variable.encoding.items() if key not in (*PACKING, "dtype")}
    return xr.Variable(variable.dims, values, attributes, encoding)


def writable(old: xr.Variable, in_place: bool = False) -> xr.Variable:
    """A variable to put new values in. It is unpacked, as they may leave the range of the old packing."""
    new = unpacked(old) if is_packed(old) or not is_real(old) else old
    return new.copy(data=new.values if in_place and new.values.flags.writeable else np.array(new.values))


def note_range(variable: xr.Variable) -> None:
    if "actual_range" in variable.attrs and np.isfinite(held := physical(variable)).any():
        variable.attrs["actual_range"] = np.array([np.nanmin(held), np.nanmax(held)], variable.dtype)


def stale_fluxes(dataset: xr.Dataset, changed: Iterable[str]) -> list[str]:
    """Those that no longer fit these variables' new values: a vector's, or a density's."""
    variables = [dataset.variables[name] for name in changed]
    moved = any("component_3" in own.dims or own.attrs.get("units") == "kg m-3" for own in variables)
    return [str(name) for name, variable in dataset.variables.items() if moved and FLUX in variable.attrs]


def missing_mark(variable: xr.Variable) -> float:
    return next((float(mark) for key in FILLS for mark in _numbers(variable.attrs.get(key))), np.nan)


def with_values(old: xr.Variable, values: np.ndarray) -> xr.Variable:
    """A variable with new values, and with attributes that are true of it. Missing cells keep their marks."""
    new, missing = writable(old), np.isnan(values)
    if missing.any():
        np.copyto(new.values, missing_mark(new), where=missing & ~np.isnan(physical(old)))
    np.copyto(new.values, values, where=~missing)
    note_range(new)
    return new
