"""Zarr stores, as xarray writes them. Only the top group is read."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from neural_enkf.ensembles.formats.conventions import member_dimension
from neural_enkf.ensembles.formats.limits import ONLY_READING, Demand, check_memory
from neural_enkf.ensembles.streaming.chunks import is_large, left_in_file, region_of, write
from neural_enkf.errors import InputError
from neural_enkf.support.extras import DASK, require

MARKS = ("zarr.json", ".zgroup")


def is_store(path: Path) -> bool:
    return any((path / mark).is_file() for mark in MARKS)


@contextmanager
def _zarr(path: Path) -> Iterator[Any]:
    zarr = require("zarr", DASK, path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", zarr.errors.ZarrUserWarning)  # of what version 3 leaves unspecified
        warnings.simplefilter("ignore", zarr.errors.ZarrFutureWarning)
        yield zarr


def _opened(path: Path) -> xr.Dataset:
    raw: dict[str, Any] = dict.fromkeys(("mask_and_scale", "decode_times", "decode_timedelta"), False)
    return xr.open_dataset(path, engine="zarr", cache=False, consolidated=False, **raw)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path}: cannot be read as a Zarr store of xarray's ({error})") from error


def _chunk(path: Path, variable: xr.Variable, block_info: Any) -> np.ndarray:
    with _reading(path):
        return variable[region_of(block_info)].values


def read(path: Path, demand: Demand = ONLY_READING) -> xr.Dataset:
    """The values as they are stored."""
    with _zarr(path), _reading(path):
        check_memory(dataset := _opened(path), path, demand)
        member = member_dimension(dataset, path)
        for name, variable in dataset.variables.items():
            if demand.scratch and is_large(variable) and name not in dataset.indexes:
                read_chunk = partial(_chunk, path, variable.copy(deep=False))
                variable.data = left_in_file(variable, member, read_chunk).data
            else:
                variable.load()
    return dataset


def rewrite(path: Path, changes: Mapping[str, xr.Variable]) -> None:
    with _zarr(path) as zarr:
        stored, group = _opened(path).variables, zarr.open_group(path, mode="r+", use_consolidated=False)
        was_consolidated = zarr.open_group(path, mode="r").metadata.consolidated_metadata is not None
        for name, new in changes.items():
            old = stored[name]
            if old.dtype.kind == "f" and old.shape == new.shape and set(old.attrs) == set(new.attrs):
                write(group[name], new)
                if "actual_range" in new.attrs:
                    group[name].attrs["actual_range"] = new.attrs["actual_range"].tolist()
            else:
                coordinates, attributes = group[name].attrs.get("coordinates"), dict(group.attrs)
                del group[name]
                alone = xr.Dataset({name: new}, attrs=attributes).drop_encoding()
                alone[name].encoding["coordinates"] = coordinates
                alone.to_zarr(path, mode="a", consolidated=False)
        if was_consolidated:
            zarr.consolidate_metadata(path)


def create(path: Path, dataset: xr.Dataset) -> None:
    with _zarr(path):
        dataset.to_zarr(path)
