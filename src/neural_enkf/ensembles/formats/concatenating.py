"""Concatenate the Datasets of the members' files along the member dimension."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from neural_enkf.ensembles.formats.conventions import PACKING, RANGE, is_real, marks_members, unpacked


def concatenate_members(
    members: list[xr.Dataset | None], reference: xr.Dataset, dimension: str | None, fields_apart: bool
) -> tuple[xr.Dataset, list[str]]:
    """Concatenate Datasets on the same grid. The grid, and what is equal in all of them, is kept only once.

    Args:
        members: Each file's Dataset. None stands for an unusable file, which becomes one member of NaN.
        reference: One of the Datasets. It gives the grid and the attributes.
        dimension: The files' member dimension, or None if each holds a single member without one.
        fields_apart: Whether each member gets its own copy even of a field that is equal in all of them.

    Returns:
        The ensemble, and the names of the variables that were unpacked as the files pack them differently.
    """
    dimension = dimension or _new_dimension_name(reference)
    variables: dict[Hashable, xr.Variable] = {}
    recoded = []
    for name, template in reference.variables.items():
        parts = [None if member is None else member.variables[name] for member in members]
        present = [part for part in parts if part is not None]
        is_packed_alike = len({_packing(part) for part in present}) == 1

        if name == dimension or dimension in template.dims:
            is_shared = False
        elif name in reference.coords and template.size > 1:
            is_shared = True  # the grid
        elif fields_apart and template.size > 1 and is_real(template):
            is_shared = False
        else:
            is_shared = is_packed_alike and all(template.equals(part) for part in present)
        if is_shared:
            variables[name] = template
            continue

        if not is_packed_alike and any(is_real(part) for part in present):
            parts = [None if part is None else unpacked(part) for part in parts]
            template = unpacked(template)
            recoded.append(str(name))
        variables[name] = _concatenate_parts(parts, template, dimension)

    ensemble = xr.Dataset(variables, attrs=reference.attrs)
    ensemble = ensemble.set_coords(list(reference.coords))
    if dimension not in ensemble.dims:  # all variables were shared
        ensemble = ensemble.assign_coords({dimension: np.arange(len(members))})
    return ensemble, recoded


def _new_dimension_name(reference: xr.Dataset) -> str:
    """Name the member dimension after the scalar with which a file labels its member, if there is one."""
    for name, variable in reference.variables.items():
        if variable.ndim == 0 and marks_members(reference, name):
            return str(name)
    return "member"


def _packing(variable: xr.Variable) -> str:
    """Return a text that is equal for variables whose stored numbers are to be read in the same way."""
    attributes = [variable.attrs.get(key) for key in (*PACKING, *RANGE)]
    return repr([variable.dtype.kind, *attributes])


def _concatenate_parts(parts: list[xr.Variable | None], template: xr.Variable, dimension: str) -> xr.Variable:
    """Concatenate each file's part of a variable, with the template's attributes.

    A missing part becomes one member of NaN. If the type has no NaN, it repeats the template's values.
    """
    placeholder = template.isel({dimension: [0]}, missing_dims="ignore")
    if placeholder.dtype.kind == "f":
        placeholder = xr.full_like(placeholder, np.nan)
    filled = [placeholder if part is None else part for part in parts]
    variable = xr.Variable.concat(filled, dimension)
    variable.attrs = template.attrs
    return variable
