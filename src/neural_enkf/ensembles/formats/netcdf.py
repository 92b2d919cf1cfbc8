"""netCDF files. A variable in a group keeps its plain name, unless another has it too."""

import threading
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from neural_enkf.ensembles.formats.conventions import MEMBER_NAMES, member_dimension, plain_name
from neural_enkf.ensembles.formats.layouts import is_plain_hdf5, unread_layout
from neural_enkf.ensembles.formats.limits import ONLY_READING, Demand, check_memory
from neural_enkf.ensembles.formats.netcdf3 import declared_size
from neural_enkf.ensembles.streaming.chunks import is_large, left_in_file, region_of, write
from neural_enkf.errors import InputError
from neural_enkf.support.atomic import atomic_path
from neural_enkf.support.parallel import VALUES_AT_ONCE, pieces

Changes = Mapping[str, xr.Variable]
_NOT_THREAD_SAFE = threading.Lock()


@contextmanager
def _opened(path: Path, mode: str = "r") -> Iterator[Any]:
    with netCDF4.Dataset(path, mode) as file:  # type: ignore[arg-type]
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        yield file


def opens(path: Path) -> bool:
    with suppress(OSError), _opened(path):
        return True
    return False


def _groups(group: Any) -> list[Any]:
    return [group, *(below for child in group.groups.values() for below in _groups(child))]


def _full_name(item: Any) -> str:
    return f"{item.group().path}/{item.name}".lstrip("/")


def _short_names(items: Iterable[Any]) -> dict[str, str]:
    names = [_full_name(item) for item in items]
    counts = Counter(map(plain_name, names))
    return {name: plain_name(name) if counts[plain_name(name)] == 1 else name for name in names}


def _variables(file: Any) -> dict[str, Any]:
    variables = [variable for group in _groups(file) for variable in group.variables.values()]
    return dict(zip(_short_names(variables).values(), variables, strict=True))


def _attributes(item: Any) -> dict[str, Any]:
    return {key: item.getncattr(key) for key in item.ncattrs()}


def _dimensions(file: Any) -> dict[str, str]:
    """Groups repeat dimensions. Those of one name and length are one, unless each has its coordinate."""
    dimensions = [dimension for group in _groups(file) for dimension in group.dimensions.values()]
    names, labels = _short_names(dimensions), Counter(variable.name for variable in _variables(file).values())
    for dimension in dimensions:
        alike = all(other.size == dimension.size for other in dimensions if other.name == dimension.name)
        if alike and (labels[dimension.name] < 2 or dimension.name.lower() in MEMBER_NAMES):
            names[_full_name(dimension)] = dimension.name
    return names


def read(path: Path, demand: Demand = ONLY_READING) -> xr.Dataset:
    """The values as they are stored."""
    try:
        if (size := path.stat().st_size) == 0:
            raise InputError(f"{path}: the file is empty")
        with _opened(path) as file:
            names, variables = _dimensions(file), _variables(file)
            dimensions = {name: [names[_full_name(d)] for d in v.get_dims()] for name, v in variables.items()}
            # A variable with one dimension twice is no field, and xarray could not hold it.
            variables = {name: v for name, v in variables.items() if len(set(dimensions[name])) == v.ndim}
            header = {name: _outline(variable, dimensions[name]) for name, variable in variables.items()}
            check_memory(outline := xr.Dataset(coords=xr.Coordinates(header, indexes={})), path, demand)
            if size < (declared := declared_size(path)):
                raise InputError(f"{path}: is truncated: it has {size:,} of {declared:,} bytes")
            member = member_dimension(outline, path)
            arrays = {
                name: left_in_file(header[name], member, partial(_chunk, path, name, header[name].dtype))
                if demand.scratch and is_large(header[name]) and _is_numeric(variable)
                else _loaded(variable, dimensions[name])
                for name, variable in variables.items()
            }
            dataset = xr.Dataset(arrays, attrs=_attributes(file))
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError, KeyError, AttributeError) as error:
        if path.is_file() and is_plain_hdf5(path):
            raise unread_layout(path, "is plain HDF5") from error
        cause = getattr(error, "strerror", None) or error
        hint = "; it is truncated, damaged or not a netCDF file" if path.is_file() else ""
        raise InputError(f"{path}: cannot be read ({cause}){hint}") from error
    listed = {
        word
        for attributes in (dataset.attrs, *(variable.attrs for variable in arrays.values()))
        for word in str(attributes.get("coordinates", "")).split()
    }
    return dataset.set_coords([name for name in arrays if plain_name(name) in listed])


def _is_numeric(variable: Any) -> bool:
    return isinstance(variable.datatype, np.dtype) and variable.dtype.kind in "fiu"


def _outline(variable: Any, dimensions: list[str]) -> xr.Variable:
    """With its shape, type and attributes, and no values behind it."""
    kind = variable.dtype if _is_numeric(variable) else np.dtype("i1")
    nothing = np.broadcast_to(np.zeros((), kind.newbyteorder("=")), variable.shape)
    return xr.Variable(dimensions, nothing, _attributes(variable))


def _values(variable: Any) -> np.ndarray:
    """The library reads through a second array, so a large one comes in slabs, if that splits no chunk."""
    if variable.dtype not in (np.float32, np.float64) or variable.size <= VALUES_AT_ONCE:
        return np.asarray(variable[...])
    values, chunks = np.empty(variable.shape, variable.dtype), variable.chunking()
    slab = (chunks[0] if isinstance(chunks, list) else 1) * max(1, VALUES_AT_ONCE // values[0].size)
    for start in range(0, len(values), slab):
        values[start : start + slab] = variable[start : start + slab]
    return values


def _loaded(variable: Any, dimensions: list[str]) -> xr.Variable:
    values = _values(variable)
    if values.dtype == "S1" and values.ndim and values.size:
        values, dimensions = netCDF4.chartostring(values, "latin-1"), dimensions[:-1]
    if values.ndim != len(dimensions):  # one array of variable length
        values = np.array(str(values))
    if not values.dtype.isnative:
        values = values.astype(values.dtype.newbyteorder())
    return xr.Variable(dimensions, values, _attributes(variable))


def _chunk(path: Path, name: str, dtype: np.dtype, block_info: Any) -> np.ndarray:
    try:
        with _NOT_THREAD_SAFE, _opened(path) as file:
            return np.asarray(_variables(file)[name][region_of(block_info)], dtype)
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"{path}: {name} cannot be read ({error}); the file is truncated or damaged"
        ) from error


def rewrite(path: Path, changes: Changes) -> None:
    with _opened(path, "r+") as file:
        variables = _variables(file)
        if all(_fits(variables[name], new) for name, new in changes.items()):
            for name, new in changes.items():
                write(variables[name], new)
                if "actual_range" in new.attrs:
                    variables[name].actual_range = new.attrs["actual_range"]
            return
    with atomic_path(path) as copy:
        _copy([path], copy, changes)


def _fits(variable: Any, new: xr.Variable) -> bool:
    same_attributes = set(variable.ncattrs()) == set(new.attrs)
    return variable.dtype.kind == "f" and variable.shape == new.shape and same_attributes


def join(paths: Sequence[Path | None], target: Path, changes: Changes, member: str) -> None:
    """One file for all. A variable or an attribute gains the member dimension if it differs between them."""
    _copy(paths, target, changes, member)


def _copy(paths: Sequence[Path | None], target: Path, changes: Changes, member: str | None = None) -> None:
    with ExitStack() as stack:
        files = [stack.enter_context(_opened(path)) if path else None for path in paths]
        first = next(file for file in files if file is not None)
        copy = stack.enter_context(
            netCDF4.Dataset(target, "w", format="NETCDF4" if member else first.data_model)
        )
        _Copier(files, member).copy(copy, changes)


class _Copier:
    """Copies one file, or joins several along `member`. None stands for a file that could not be read."""

    def __init__(self, files: list[Any], member: str | None) -> None:
        self.files, self.member = files, member
        self.first = next(file for file in files if file is not None)
        own = self.first.dimensions.get(member)
        counts = [file.dimensions[member].size if own and file is not None else 1 for file in files]
        self.ends = np.cumsum([0, *counts])

    def copy(self, root: Any, changes: Changes) -> None:
        names = {_full_name(variable): name for name, variable in _variables(self.first).items()}
        types: dict[str, Any] = {}
        if self.member:
            root.createDimension(self.member, self.ends[-1])
        for group in _groups(self.first):
            new = root if group.parent is None else root.createGroup(group.path)
            for name, dimension in group.dimensions.items():
                if name != self.member:
                    new.createDimension(name, None if dimension.isunlimited() else dimension.size)
            types |= {name: new.createCompoundType(kind.dtype, name) for name, kind in group.cmptypes.items()}
            types |= {name: new.createVLType(kind.dtype, name) for name, kind in group.vltypes.items()}
            types |= {
                n: new.createEnumType(kind.dtype, n, kind.enum_dict) for n, kind in group.enumtypes.items()
            }
            for variable in group.variables.values():
                kind = types.get(getattr(variable.datatype, "name", ""), variable.dtype)
                self._variable(new, variable, kind, changes.get(names[_full_name(variable)]))
            new.setncatts(self._shared_attributes(new, self._each(group.path), ""))

    def _each(self, path: str) -> dict[int, Any]:
        present = {index: file for index, file in enumerate(self.files) if file is not None}
        return present if path == "/" else {index: file[path] for index, file in present.items()}

    def _variable(self, group: Any, old: Any, kind: Any, change: xr.Variable | None) -> None:
        each, dimensions = self._each(_full_name(old)), old.dimensions
        if change is not None:
            kind, attributes = change.dtype, dict(change.attrs)
            gains = change.ndim > old.ndim
            self._shared_attributes(group, each, f"{old.name}_")
        else:
            attributes = self._shared_attributes(group, each, f"{old.name}_")
            gains = bool(self.member) and self.member not in dimensions
            gains = gains and (old.name == self.member or _differ(*each.values()))
        options = {key: (old.filters() or {}).get(key, False) for key in ("zlib", "shuffle", "complevel")}
        if gains:
            dimensions = (self.member or str(change.dims[0] if change is not None else ""), *dimensions)
        fill = attributes.pop("_FillValue", None)
        new = group.createVariable(old.name, kind, dimensions, fill_value=fill, **options)
        new.set_auto_maskandscale(False)
        new.set_auto_chartostring(False)
        new.setncatts(attributes)
        if change is not None:
            write(new, change)
        elif gains:
            for index, part in each.items():
                new[self.ends[index]] = np.asarray(part[...])[()]
        elif self.member in dimensions:
            for index, part in each.items():
                own = slice(*self.ends[index : index + 2])
                region = tuple(own if name == self.member else slice(None) for name in dimensions)
                new[region] = np.asarray(part[...])
        elif old.size > VALUES_AT_ONCE and _is_numeric(old):
            for slab in pieces(len(old), old.size // len(old)):
                new[slab] = old[slab]
        elif (values := np.asarray(old[...])).size:
            new[...] = values[()] if old.dtype is not str else np.asarray(values, object)

    def _shared_attributes(self, group: Any, each: dict[int, Any], prefix: str) -> dict[str, Any]:
        """The others become variables, with each member's value."""
        attributes, shared = {index: _attributes(item) for index, item in each.items()}, {}
        for key in dict.fromkeys(key for own in attributes.values() for key in own):
            values = [own.get(key) for own in attributes.values()]
            if all(_same(value, values[0]) for value in values):
                shared[key] = values[0]
                continue
            name = (prefix + key).replace("/", "_")
            while name in group.variables or name in self._each(group.path).popitem()[1].variables:
                name += "_attribute"
            numeric = all(isinstance(value, np.number) for value in values)
            variable = group.createVariable(name, np.result_type(*values) if numeric else str, [self.member])
            for index, value in zip(attributes, values, strict=True):
                text = "" if value is None else str(np.asarray(value).tolist())
                for member in range(*self.ends[index : index + 2]):
                    variable[member] = value if numeric else text
        return shared


def _differ(first: Any, *others: Any) -> bool:
    values = first[...]
    return not all(_same(other[...], values) for other in others)


def _same(first: Any, second: Any) -> bool:
    first, second = np.asarray(first), np.asarray(second)
    if first.dtype.kind in "OV":
        return repr(first.tolist()) == repr(second.tolist())
    return first.shape == second.shape and first.tobytes() == second.tobytes()


def add_labels(path: Path, name: str, member: str, labels: Sequence[str]) -> None:
    with _opened(path, "r+") as file:
        if name not in file.variables:
            file.createVariable(name, str, [member])[:] = np.array(labels, object)
