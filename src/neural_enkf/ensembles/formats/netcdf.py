"""Read and rewrite netCDF files. `netcdf_groups` says how the variables in groups are named."""

import threading
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from neural_enkf.ensembles.formats.conventions import member_dimension, plain_name
from neural_enkf.ensembles.formats.layouts import is_plain_hdf5, unread_layout
from neural_enkf.ensembles.formats.limits import ONLY_READING, MemoryDemand, check_memory
from neural_enkf.ensembles.formats.netcdf3 import declared_size
from neural_enkf.ensembles.formats.netcdf_copies import copy_file
from neural_enkf.ensembles.formats.netcdf_groups import (
    attributes_of,
    flat_dimension_names,
    full_name,
    is_numeric,
    open_raw,
    variables_by_flat_name,
)
from neural_enkf.ensembles.streaming.chunks import is_large, left_in_file, region_of, write
from neural_enkf.errors import InputError
from neural_enkf.support.atomic import atomic_path
from neural_enkf.support.parallel import VALUES_AT_ONCE

_LIBRARY_LOCK = threading.Lock()  # the netCDF library is not thread-safe, and dask reads chunks on threads


def opens(path: Path) -> bool:
    """Return whether the netCDF library can open the file."""
    try:
        with open_raw(path):
            return True
    except OSError:
        return False


def read(path: Path, demand: MemoryDemand = ONLY_READING) -> xr.Dataset:
    """Return the variables of the file at `path` as they are stored, if they can meet the `demand`."""
    try:
        return _read_dataset(path, demand)
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError, KeyError, AttributeError) as error:
        if path.is_file() and is_plain_hdf5(path):
            raise unread_layout(path, "is plain HDF5") from error
        cause = getattr(error, "strerror", None) or error
        hint = "; it is truncated, damaged or not a netCDF file" if path.is_file() else ""
        raise InputError(f"{path}: cannot be read ({cause}){hint}") from error


def _read_dataset(path: Path, demand: MemoryDemand) -> xr.Dataset:
    size = path.stat().st_size
    if size == 0:
        raise InputError(f"{path}: the file is empty")

    with open_raw(path) as file:
        # All checks are made on the header, before a value is read.
        variables = variables_by_flat_name(file)
        outlines = _outlines(variables, flat_dimension_names(file))
        header = xr.Dataset(coords=xr.Coordinates(outlines, indexes={}))
        check_memory(header, path, demand)
        expected_size = declared_size(path)
        if size < expected_size:
            raise InputError(f"{path}: is truncated: it has {size:,} of {expected_size:,} bytes")
        member = member_dimension(header, path)

        contents = {}
        for name, outline in outlines.items():
            if demand.scratch and is_large(outline) and is_numeric(variables[name]):
                read_chunk = partial(_read_chunk, path, name, outline.dtype)
                contents[name] = left_in_file(outline, member, read_chunk)
            else:
                contents[name] = _loaded(variables[name], outline.dims)
        attributes = attributes_of(file)

    dataset = xr.Dataset(contents, attrs=attributes)
    return dataset.set_coords(_listed_coordinates(contents, attributes))


def _outlines(variables: Mapping[str, Any], dimension_names: Mapping[str, str]) -> dict[str, xr.Variable]:
    """Return each variable with its dimensions, type and attributes, but with zeros that take no memory."""
    outlines = {}
    for name, variable in variables.items():
        dimensions = [dimension_names[full_name(dimension)] for dimension in variable.get_dims()]
        if len(set(dimensions)) != variable.ndim:
            continue  # a variable with one dimension twice is no field, and xarray could not hold it
        dtype = variable.dtype if is_numeric(variable) else np.dtype("i1")
        zero = np.zeros((), dtype.newbyteorder("="))
        zeros = np.broadcast_to(zero, variable.shape)
        outlines[name] = xr.Variable(dimensions, zeros, attributes_of(variable))
    return outlines


def _listed_coordinates(variables: Mapping[str, xr.Variable], attributes: Mapping[str, Any]) -> list[str]:
    """Return the variables that an attribute `coordinates` names, be it the file's or a variable's."""
    listed = set(str(attributes.get("coordinates", "")).split())
    for variable in variables.values():
        listed.update(str(variable.attrs.get("coordinates", "")).split())
    return [name for name in variables if plain_name(name) in listed]


def _loaded(variable: Any, dimensions: tuple[Any, ...]) -> xr.Variable:
    """Read a variable of the file into memory, with arrays of characters as strings."""
    values = _read_values(variable)
    if values.dtype == "S1" and values.ndim > 0 and values.size > 0:
        values = netCDF4.chartostring(values, "latin-1")
        dimensions = dimensions[:-1]
    if values.ndim != len(dimensions):  # it is a scalar that holds one array of variable length
        values = np.array(str(values))
    if not values.dtype.isnative:
        values = values.astype(values.dtype.newbyteorder())
    return xr.Variable(dimensions, values, attributes_of(variable))


def _read_values(variable: Any) -> np.ndarray:
    """Read all of a variable's values.

    The library reads through a second array. So a large field comes in slabs along its first axis, each of
    which holds whole chunks of the file.
    """
    if variable.dtype not in (np.float32, np.float64) or variable.size <= VALUES_AT_ONCE:
        return np.asarray(variable[...])
    values = np.empty(variable.shape, variable.dtype)
    chunk_shape = variable.chunking()
    chunk_length = chunk_shape[0] if isinstance(chunk_shape, list) else 1
    slab_length = chunk_length * max(1, VALUES_AT_ONCE // values[0].size)
    for start in range(0, len(values), slab_length):
        slab = slice(start, start + slab_length)
        values[slab] = variable[slab]
    return values


def _read_chunk(path: Path, name: str, dtype: np.dtype, block_info: Any) -> np.ndarray:
    """Read the chunk of a variable that dask asks for."""
    try:
        with _LIBRARY_LOCK, open_raw(path) as file:
            variable = variables_by_flat_name(file)[name]
            return np.asarray(variable[region_of(block_info)], dtype)
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"{path}: {name} cannot be read ({error}); the file is truncated or damaged"
        ) from error


def rewrite(path: Path, changes: Mapping[str, xr.Variable]) -> None:
    """Replace the variables that `changes` names in the file at `path`, and leave all else as it is."""
    with open_raw(path, "r+") as file:
        variables = variables_by_flat_name(file)
        if all(_can_overwrite(variables[name], new) for name, new in changes.items()):
            for name, new in changes.items():
                write(variables[name], new)
                if "actual_range" in new.attrs:
                    variables[name].actual_range = new.attrs["actual_range"]
            return
    # netCDF cannot change a variable's type or shape, so the whole file is written again.
    with atomic_path(path) as copy:
        copy_file(path, copy, changes)


def _can_overwrite(variable: Any, new: xr.Variable) -> bool:
    """Return whether a variable of the file can take the new values as it is defined."""
    has_same_attributes = set(variable.ncattrs()) == set(new.attrs)
    return variable.dtype.kind == "f" and variable.shape == new.shape and has_same_attributes


def add_labels(path: Path, name: str, member: str, labels: Sequence[str]) -> None:
    """Add a variable with a text for each member to a file, unless it has one of that name.

    Args:
        path: The file.
        name: The new variable's name.
        member: The name of the member dimension.
        labels: Each member's text.
    """
    with open_raw(path, "r+") as file:
        if name not in file.variables:
            variable = file.createVariable(name, str, [member])
            variable[:] = np.array(labels, object)
