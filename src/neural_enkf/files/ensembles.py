"""Ensembles in netCDF files: one file, or one for each member."""

from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr

from neural_enkf.errors import InputError
from neural_enkf.files.atomic import atomic_path
from neural_enkf.files.limits import MOST_MEMBERS, MOST_POINTS, MOST_VALUES, refuse_over
from neural_enkf.files.netcdf3 import declared_size

MEMBER_NAMES = ("member", "realization", "ensemble", "ens")
PACKING = ("dtype", "scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")


def member_dimension(dataset: xr.Dataset, source: object) -> str | None:
    names = [str(name) for name in dataset.dims if str(name).lower() in MEMBER_NAMES]
    if len(names) > 1:
        raise InputError(f"{source}: both {' and '.join(names)} could be the member dimension; rename one")
    return names[0] if names else None


def check_size(dataset: xr.Dataset, source: object, copies: int = 1) -> None:
    """Reads only shapes. `copies` is the number of files like this one."""
    member = member_dimension(dataset, source)
    refuse_over(MOST_MEMBERS, copies * (dataset.sizes[member] if member else 1), "members", source)
    for variable in dataset.variables.values():
        points = variable.size // max(1, variable.sizes.get(member, 1))
        refuse_over(MOST_POINTS, points, "points", source)
    refuse_over(MOST_VALUES, copies * sum(v.size for v in dataset.variables.values()), "values", source)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        hint = "; it is truncated, damaged or not a netCDF file" if path.is_file() else ""
        raise InputError(f"{path}: cannot be read ({cause}){hint}") from error


def _load(path: Path, copies: int) -> xr.Dataset:
    with _reading(path), ExitStack() as stack:
        if (size := path.stat().st_size) == 0:
            raise InputError(f"{path}: the file is empty")
        # Without indexes, not even a coordinate is read before its size is known.
        options: dict = {"engine": "netcdf4", "decode_times": False, "decode_timedelta": False}
        header = stack.enter_context(xr.open_dataset(path, create_default_indexes=False, **options))
        check_size(header, path, copies)
        if size < (declared := declared_size(path)):
            raise InputError(f"{path}: is truncated: it has {size:,} of {declared:,} bytes")
        dataset = stack.enter_context(xr.open_dataset(path, **options)).load()
    for name, variable in dataset.data_vars.items():
        # netCDF gives this number for cells that were never written, and xarray takes it for data.
        if (
            variable.dtype.kind == "f"
            and (unwritten := variable.values == netCDF4.default_fillvals["f8"]).any()
        ):
            dataset[name].values[unwritten] = np.nan
    return dataset


def read_ensemble(paths: Sequence[Path]) -> xr.Dataset:
    path, times = Counter(path.resolve() for path in paths).most_common(1)[0]
    if times > 1:
        raise InputError(f"{path}: is given {times} times")
    members = [_load(path, len(paths)) for path in paths]
    if len(members) == 1:
        return members[0]
    first, dimension = members[0], member_dimension(members[0], paths[0])
    scalars = [str(name) for name in first.coords if str(name).lower() in MEMBER_NAMES]
    dimension = dimension or (scalars[0] if scalars else "member")
    for path, member in zip(paths, members, strict=True):
        if difference := _grid_difference(first, member, dimension):
            raise InputError(f"{path}: is not on the same grid as {paths[0]}: {difference}")
    # A field gets the member dimension. A constant, a mask or a cell's bounds that all files share does not.
    bounds = {variable.attrs.get("bounds") for variable in first.variables.values()}
    stacked = [
        name
        for name, variable in first.data_vars.items()
        if dimension in variable.dims
        or (
            variable.size > 1
            and variable.dtype.kind == "f"
            and name not in bounds
            and not _is_place(first, name)
        )
        or not all(variable.variable.equals(member[name].variable) for member in members)
    ]
    joined = xr.concat(
        members, dimension, data_vars=stacked, coords="different", compat="equals", join="override"
    )
    for name in stacked:
        if len({str([m[name].encoding.get(key) for key in PACKING]) for m in members}) > 1:
            joined[name].encoding = {}
    return joined


def _is_place(dataset: xr.Dataset, name: Hashable) -> bool:
    """A variable called z or Y is a coordinate only where its dimensions have none of their own."""
    unlabelled = not set(dataset[name].dims) <= set(dataset.coords)
    return name in dataset.coords or (unlabelled and str(name).lower() in ("x", "y", "z"))


def _grid_difference(first: xr.Dataset, other: xr.Dataset, member: str) -> str | None:
    if odd := set(first.variables) ^ set(other.variables):
        return f"only one of them has {', '.join(sorted(map(str, odd)))}"
    for name in first.variables:
        ours, theirs = ({k: n for k, n in d[name].sizes.items() if k != member} for d in (first, other))
        if ours != theirs:
            return f"{name} has the shape {theirs}, not {ours}"
        shared = ours and _is_place(first, name) and member not in first[name].dims
        if shared and not first[name].variable.equals(other[name].variable):
            return f"its coordinate {name} differs"
    return None


def write_ensemble(path: Path, dataset: xr.Dataset) -> None:
    dataset = dataset.copy()
    for variable in dataset.variables.values():
        variable.encoding.setdefault("_FillValue", None)  # or xarray adds one that the input lacked
        if "missing_value" in variable.encoding and variable.encoding["_FillValue"] is not None:
            variable.attrs["missing_value"] = variable.encoding.pop("missing_value")
    with atomic_path(path) as partial:
        dataset.to_netcdf(partial, engine="netcdf4")
