"""Copy a netCDF file, or join the members' files into one, with some variables replaced.

The copy is made with the netCDF4 library, and not through xarray, so that it keeps the groups, the types and
the attributes of the original.
"""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from neural_enkf.ensembles.formats.netcdf_groups import (
    all_groups,
    attributes_of,
    full_name,
    is_numeric,
    open_raw,
    switch_off_decoding,
    variables_by_flat_name,
)
from neural_enkf.ensembles.streaming.chunks import write
from neural_enkf.support.parallel import VALUES_AT_ONCE, pieces

COMPRESSION_OPTIONS = ("zlib", "shuffle", "complevel")


def copy_file(path: Path, target: Path, changes: Mapping[str, xr.Variable]) -> None:
    """Copy the file at `path` to `target`, with the variables of `changes` in place of its own."""
    with open_raw(path) as file, netCDF4.Dataset(target, "w", format=file.data_model) as copy:
        _Copier([file], member=None).copy_into(copy, changes)


def join_files(
    paths: Sequence[Path | None], target: Path, changes: Mapping[str, xr.Variable], member: str
) -> None:
    """Write one file for all members. A variable or an attribute gains their dimension if it differs.

    Args:
        paths: The members' files. None stands for one that could not be read, and counts as one member.
        target: The new file.
        changes: Variables of the whole ensemble, which are written in place of the files' own.
        member: The name of the member dimension.
    """
    with ExitStack() as stack:
        files = [None if path is None else stack.enter_context(open_raw(path)) for path in paths]
        joined = stack.enter_context(netCDF4.Dataset(target, "w", format="NETCDF4"))
        _Copier(files, member).copy_into(joined, changes)


class _Copier:
    """Copies one open file, or joins several along the member dimension.

    Attributes:
        files: The readable files, by their position among all files.
        template: The first of them, whose groups, dimensions and variables the copy gets.
        member: The name of the member dimension, or None if one file is only copied.
        starts: The index of each file's first member in the copy, and lastly the number of members.
    """

    def __init__(self, files: list[Any], member: str | None) -> None:
        self.files = {position: file for position, file in enumerate(files) if file is not None}
        self.template = next(iter(self.files.values()))
        self.member = member

        member_counts = [1] * len(files)
        if member in self.template.dimensions and self.template.dimensions[member].size > 0:
            for position, file in self.files.items():
                member_counts[position] = file.dimensions[member].size
        self.starts = np.cumsum([0, *member_counts])

    def copy_into(self, root: Any, changes: Mapping[str, xr.Variable]) -> None:
        """Fill the empty file `root`, with the variables of `changes` in place of the files' own."""
        variables = variables_by_flat_name(self.template)
        changes_by_full_name = {full_name(old): changes.get(name) for name, old in variables.items()}
        if self.member:
            root.createDimension(self.member, self.starts[-1])

        types: dict[str, Any] = {}  # a group may use the types of those above it
        for old_group in all_groups(self.template):
            group = root if old_group.parent is None else root.createGroup(old_group.path)
            self._copy_dimensions(old_group, group)
            types |= _copy_types(old_group, group)
            for old in old_group.variables.values():
                change = changes_by_full_name[full_name(old)]
                if change is None:
                    type_name = getattr(old.datatype, "name", "")
                    self._copy_variable(group, old, types.get(type_name, old.dtype))
                else:
                    self._replace_variable(group, old, change)
            group.setncatts(self._join_attributes(group, self._in_each_file(old_group.path), prefix=""))

    def _in_each_file(self, path: str) -> dict[int, Any]:
        """Return the group or the variable at this path in each readable file, by the file's position."""
        if path == "/":
            return self.files
        return {position: file[path] for position, file in self.files.items()}

    def _members_of(self, position: int) -> slice:
        """Return the members of the copy that come from the file at this position."""
        return slice(self.starts[position], self.starts[position + 1])

    def _copy_dimensions(self, old_group: Any, group: Any) -> None:
        for name, dimension in old_group.dimensions.items():
            if name != self.member:
                size = None if dimension.isunlimited() else dimension.size
                group.createDimension(name, size)

    def _replace_variable(self, group: Any, old: Any, change: xr.Variable) -> None:
        """Write `change` into the new group, in place of the template's variable `old`."""
        # The change brings its own attributes, but those that differ between the files are recorded too.
        self._join_attributes(group, self._in_each_file(full_name(old)), prefix=f"{old.name}_")
        dimensions = old.dimensions
        if change.ndim > old.ndim:
            member = self.member or str(change.dims[0])
            dimensions = (member, *dimensions)
        new = _create_variable(group, old, change.dtype, dimensions, dict(change.attrs))
        write(new, change)

    def _copy_variable(self, group: Any, old: Any, dtype: Any) -> None:
        """Copy the template's variable `old` into the new group, joined with that of the other files."""
        parts = self._in_each_file(full_name(old))
        attributes = self._join_attributes(group, parts, prefix=f"{old.name}_")

        if self.member in old.dimensions:
            new = _create_variable(group, old, dtype, old.dimensions, attributes)
            for position, part in parts.items():
                members = self._members_of(position)
                region = tuple(members if name == self.member else slice(None) for name in old.dimensions)
                new[region] = np.asarray(part[...])
        elif self.member and (old.name == self.member or _values_differ(*parts.values())):
            new = _create_variable(group, old, dtype, (self.member, *old.dimensions), attributes)
            for position, part in parts.items():
                new[self.starts[position]] = np.asarray(part[...])[()]
        else:
            new = _create_variable(group, old, dtype, old.dimensions, attributes)
            _copy_values(old, new)

    def _join_attributes(self, group: Any, items: dict[int, Any], prefix: str) -> dict[str, Any]:
        """Return the attributes that are equal in all files, and write each of the others as a variable.

        Args:
            group: The new group, which gets those variables.
            items: The same group or variable in each file, by the file's position.
            prefix: Starts the names of those variables.
        """
        attributes_by_file = {position: attributes_of(item) for position, item in items.items()}
        all_attributes: dict[str, Any] = {}
        for attributes in attributes_by_file.values():
            all_attributes |= attributes

        shared = {}
        for key in all_attributes:
            values = {position: attributes.get(key) for position, attributes in attributes_by_file.items()}
            first_value = next(iter(values.values()))
            if all(_are_identical(value, first_value) for value in values.values()):
                shared[key] = first_value
            else:
                self._write_attribute_per_member(group, prefix + key, values)
        return shared

    def _write_attribute_per_member(self, group: Any, name: str, values: dict[int, Any]) -> None:
        """Write an attribute's value in each file, or None, as a variable along the member dimension."""
        old_groups = list(self._in_each_file(group.path).values())
        name = name.replace("/", "_")
        while name in group.variables or name in old_groups[-1].variables:
            name += "_attribute"

        are_numbers = all(isinstance(value, np.number) for value in values.values())
        dtype = np.result_type(*values.values()) if are_numbers else str
        variable = group.createVariable(name, dtype, [self.member])
        for position, value in values.items():
            entry = value if are_numbers else _as_text(value)
            members = self._members_of(position)
            for member in range(members.start, members.stop):
                variable[member] = entry


def _copy_types(old_group: Any, group: Any) -> dict[str, Any]:
    """Define a group's compound, variable-length and enumerated types in its copy, and return them."""
    types = {}
    for name, old_type in old_group.cmptypes.items():
        types[name] = group.createCompoundType(old_type.dtype, name)
    for name, old_type in old_group.vltypes.items():
        types[name] = group.createVLType(old_type.dtype, name)
    for name, old_type in old_group.enumtypes.items():
        types[name] = group.createEnumType(old_type.dtype, name, old_type.enum_dict)
    return types


def _create_variable(
    group: Any, old: Any, dtype: Any, dimensions: tuple[str, ...], attributes: dict[str, Any]
) -> Any:
    """Create an empty variable in the new group, with the name and the compression of `old`."""
    filters = old.filters() or {}
    compression = {key: filters.get(key, False) for key in COMPRESSION_OPTIONS}
    fill_value = attributes.get("_FillValue")  # it can be set only when the variable is created
    new = group.createVariable(old.name, dtype, dimensions, fill_value=fill_value, **compression)
    switch_off_decoding(new)
    new.setncatts({key: value for key, value in attributes.items() if key != "_FillValue"})
    return new


def _copy_values(old: Any, new: Any) -> None:
    """Copy a variable's values, in slabs if they are many."""
    if old.size > VALUES_AT_ONCE and is_numeric(old):
        for slab in pieces(len(old), old.size // len(old)):
            new[slab] = old[slab]
        return
    values = np.asarray(old[...])
    if values.size == 0:
        return
    if old.dtype is str:
        new[...] = np.asarray(values, object)
    else:
        new[...] = values[()]


def _as_text(value: Any) -> str:
    if value is None:
        return ""
    return str(np.asarray(value).tolist())


def _values_differ(first: Any, *others: Any) -> bool:
    """Return whether any of the other files' variables has other values than the first."""
    first_values = first[...]
    return not all(_are_identical(other[...], first_values) for other in others)


def _are_identical(first: Any, second: Any) -> bool:
    """Return whether two values or arrays are the same bit for bit, so that NaN equals NaN."""
    first = np.asarray(first)
    second = np.asarray(second)
    if first.dtype.kind in "OV":  # the bytes of objects are addresses, and those of records have gaps
        return repr(first.tolist()) == repr(second.tolist())
    return first.shape == second.shape and first.tobytes() == second.tobytes()
