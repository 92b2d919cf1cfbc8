"""Read, rewrite and create Zarr stores, as xarray writes them. Only the top group is read."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from neural_enkf.ensembles.formats.conventions import member_dimension
from neural_enkf.ensembles.formats.limits import ONLY_READING, MemoryDemand, check_memory
from neural_enkf.ensembles.streaming.chunks import is_large, left_in_file, region_of, write
from neural_enkf.errors import InputError
from neural_enkf.support.extras import DASK, require

GROUP_FILES = ("zarr.json", ".zgroup")  # what marks a folder as a store, in version 3 and in version 2


def is_store(path: Path) -> bool:
    """Return whether `path` is the folder of a Zarr store."""
    return any((path / name).is_file() for name in GROUP_FILES)


def read(path: Path, demand: MemoryDemand = ONLY_READING) -> xr.Dataset:
    """Return the variables of the store at `path` as they are stored, if they can meet the `demand`."""
    with _quiet_zarr(path), _blaming_the_store(path):
        dataset = _open_raw(path)
        check_memory(dataset, path, demand)
        member = member_dimension(dataset, path)
        for name, variable in dataset.variables.items():
            if demand.scratch and is_large(variable) and name not in dataset.indexes:
                read_chunk = partial(_read_chunk, path, variable.copy(deep=False))
                variable.data = left_in_file(variable, member, read_chunk).data
            else:
                variable.load()
    return dataset


def rewrite(path: Path, changes: Mapping[str, xr.Variable]) -> None:
    """Replace the variables that `changes` names in the store at `path`, and leave all else as it is."""
    with _quiet_zarr(path) as zarr:
        old_variables = _open_raw(path).variables
        group = zarr.open_group(path, mode="r+", use_consolidated=False)
        metadata = zarr.open_group(path, mode="r").metadata
        was_consolidated = metadata.consolidated_metadata is not None

        for name, new in changes.items():
            if _can_overwrite(old_variables[name], new):
                write(group[name], new)
                if "actual_range" in new.attrs:
                    group[name].attrs["actual_range"] = new.attrs["actual_range"].tolist()
            else:
                _replace_array(path, group, name, new)
        if was_consolidated:
            zarr.consolidate_metadata(path)


def create(path: Path, dataset: xr.Dataset) -> None:
    """Write the `dataset` as a new store at `path`."""
    with _quiet_zarr(path):
        dataset.to_zarr(path)


@contextmanager
def _quiet_zarr(path: Path) -> Iterator[Any]:
    """Yield the zarr module, without its warnings of what version 3 of the format leaves unspecified."""
    zarr = require("zarr", DASK, path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", zarr.errors.ZarrUserWarning)
        warnings.simplefilter("ignore", zarr.errors.ZarrFutureWarning)
        yield zarr


@contextmanager
def _blaming_the_store(path: Path) -> Iterator[None]:
    """Turn a failure to read into an InputError that names the store."""
    try:
        yield
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path}: cannot be read as a Zarr store of xarray's ({error})") from error


def _open_raw(path: Path) -> xr.Dataset:
    """Open a store lazily, so that its values pass exactly as they are stored."""
    return xr.open_dataset(
        path,
        engine="zarr",
        cache=False,
        consolidated=False,
        mask_and_scale=False,
        decode_times=False,
        decode_timedelta=False,
    )


def _read_chunk(path: Path, variable: xr.Variable, block_info: Any) -> np.ndarray:
    """Read the chunk of a lazy variable that dask asks for."""
    with _blaming_the_store(path):
        return variable[region_of(block_info)].values


def _can_overwrite(old: xr.Variable, new: xr.Variable) -> bool:
    """Return whether an array of the store can take the new values as it is defined."""
    return old.dtype.kind == "f" and old.shape == new.shape and set(old.attrs) == set(new.attrs)


def _replace_array(path: Path, group: Any, name: str, new: xr.Variable) -> None:
    """Delete an array from the store's top group, and append the new variable under its name."""
    coordinates = group[name].attrs.get("coordinates")
    store_attributes = dict(group.attrs)  # appending a Dataset replaces these with its own
    del group[name]
    addition = xr.Dataset({name: new}, attrs=store_attributes).drop_encoding()
    addition[name].encoding["coordinates"] = coordinates
    addition.to_zarr(path, mode="a", consolidated=False)
