"""Move values between files, the scratch disk, and Datasets that dask holds in chunks.

dask is optional, so it is imported only where it is used.
"""

import uuid
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from neural_enkf.ensembles.streaming.scratch import Scratch
from neural_enkf.ensembles.streaming.stored import StoredArray

SMALL = 1 << 14  # a variable with no more values than this may as well be in memory
WHOLE_AXIS = -1  # dask's chunk size for an axis that is not cut


def is_large(variable: xr.Variable) -> bool:
    """Return whether a variable holds enough numbers to be worth keeping on disk."""
    return variable.size > SMALL and variable.dtype.kind in "fiu"


def _lazy_array(
    read: Callable[..., np.ndarray], shape: tuple[int, ...], dtype: Any, chunk_sizes: Sequence[Any]
) -> Any:
    """Return a dask array that gets each chunk by calling `read(block_info=...)`."""
    import dask.array

    chunks = dask.array.core.normalize_chunks(tuple(chunk_sizes), shape, dtype=dtype)
    meta = np.empty((0,) * len(shape), dtype)
    name = f"read-{uuid.uuid4().hex}"
    return dask.array.map_blocks(read, chunks=chunks, dtype=dtype, meta=meta, name=name)


def region_of(block_info: Any) -> tuple[slice, ...]:
    """Return the slices of the whole array that a chunk covers, from dask's `block_info` for the chunk."""
    location = block_info[None]["array-location"]
    return tuple(slice(start, stop) for start, stop in location)


def left_in_file(like: xr.Variable, member: str | None, read: Callable[..., np.ndarray]) -> xr.Variable:
    """Return a variable whose values stay in their file until a chunk of them is needed.

    A variable of the members is cut along its first axis that is longer than 1, so that each chunk lies
    together in the file. If that is the member dimension, each chunk is one member.

    Args:
        like: A variable with the right dimensions, shape, dtype and attributes. Its values are not read.
        member: The name of the member dimension, if there is one.
        read: Takes dask's `block_info`, and returns the values of that chunk. See `region_of`.
    """
    chunk_sizes: list[Any] = [WHOLE_AXIS] * like.ndim
    if member in like.dims:
        is_long = np.array(like.shape) > 1
        axis = int(np.argmax(is_long))
        chunk_sizes[axis] = 1 if like.dims[axis] == member else "auto"
    return like.copy(data=_lazy_array(read, like.shape, like.dtype, chunk_sizes))


def _read_stored_chunk(stored: StoredArray, block_info: Any) -> np.ndarray:
    chunk = block_info[None]
    row = chunk["chunk-location"][0]
    return stored[row].reshape(chunk["chunk-shape"]).copy()


def _move_to_scratch(values: np.ndarray, scratch: Scratch) -> Any:
    """Write values to the scratch disk, and return a dask array with a chunk per index of the first axis.

    The files last as long as the dask array does.
    """
    stored = StoredArray.empty(scratch, (len(values), values[0].size), values.dtype)
    stored[:] = values.reshape(stored.shape)
    chunk_sizes = [1] + [WHOLE_AXIS] * (values.ndim - 1)
    return _lazy_array(partial(_read_stored_chunk, stored), values.shape, values.dtype, chunk_sizes)


def on_scratch(variable: xr.Variable, scratch: Scratch) -> xr.Variable:
    """Return a copy of `variable` whose values are one chunk in the `scratch` folder."""
    stack_of_one = _move_to_scratch(variable.values[np.newaxis], scratch)
    return variable.copy(data=stack_of_one[0])


def out_of_memory(member: xr.Dataset, scratch: Scratch) -> xr.Dataset:
    """Return a copy of one `member`'s Dataset whose large variables have moved to the `scratch` folder."""
    member = member.copy(deep=False)
    for name, variable in member.variables.items():
        if is_large(variable) and not variable.chunks and name not in member.indexes:
            variable.data = on_scratch(variable, scratch).data
    return member


def chunked_by_member(dataset: xr.Dataset, member: str | None, scratch: Scratch) -> xr.Dataset:
    """Return a copy of a chunked Dataset in which a member can be read without the others.

    A chunked variable that is no numeric field of the members is loaded into memory.

    Args:
        dataset: The ensemble.
        member: The name of the member dimension, if there is one.
        scratch: Takes the fields whose chunks hold several members.
    """
    dataset = dataset.copy(deep=False)
    for variable in dataset.variables.values():
        if not variable.chunks:
            continue
        is_field = member in variable.dims and variable.size > variable.sizes[member]
        if not is_field or variable.dtype.kind not in "fiu":
            variable.load()
        elif max(variable.chunksizes[member]) > 1:
            variable.data = _split_chunks(variable.data, variable.get_axis_num(member), scratch)
    return dataset


def _split_chunks(array: Any, axis: int, scratch: Scratch) -> Any:
    """Copy a dask array to the scratch disk, a chunk at a time, in chunks of length 1 along `axis`."""
    import dask.array

    array = dask.array.moveaxis(array, axis, 0)
    blocks = np.empty(array.numblocks, object)
    for index in np.ndindex(array.numblocks):
        blocks[index] = _move_to_scratch(array.blocks[index].compute(), scratch)
    joined = dask.array.block(blocks.tolist())
    return dask.array.moveaxis(joined, 0, axis)


def write(target: Any, variable: xr.Variable) -> None:
    """Write `variable` into `target`, which is an array of a netCDF file or Zarr store, a chunk at a time."""
    if not variable.chunks:
        target[...] = variable.values
        return
    edges_by_axis = [np.cumsum([0, *sizes]).tolist() for sizes in variable.chunks]
    for index in np.ndindex(variable.data.numblocks):
        region = []
        for edges, position in zip(edges_by_axis, index, strict=True):
            region.append(slice(edges[position], edges[position + 1]))
        target[tuple(region)] = variable.data.blocks[index].compute()
