"""Between a Dataset whose values are dask's chunks, and arrays on the scratch disk."""

import uuid
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from neural_enkf.ensembles.streaming.scratch import Scratch
from neural_enkf.ensembles.streaming.stored import Stored

SMALL = 1 << 14  # values, of a variable that may as well be in memory


def is_large(variable: xr.Variable) -> bool:
    return variable.size > SMALL and variable.dtype.kind in "fiu"


def _chunked(
    read: Callable[..., np.ndarray], shape: tuple[int, ...], dtype: Any, sizes: Sequence[Any]
) -> Any:
    """A dask array, whose chunks `read` gives by their `block_info`."""
    import dask.array

    chunks = dask.array.core.normalize_chunks(tuple(sizes), shape, dtype=dtype)
    meta = np.empty((0,) * len(shape), dtype)
    return dask.array.map_blocks(read, chunks=chunks, dtype=dtype, meta=meta, name=f"read-{uuid.uuid4().hex}")


def region_of(block_info: Any) -> tuple[slice, ...]:
    return tuple(slice(*ends) for ends in block_info[None]["array-location"])


def left_in_file(like: xr.Variable, member: str | None, read: Callable[..., np.ndarray]) -> xr.Variable:
    """In chunks that lie together in a file: members, if they come first."""
    sizes: list[Any] = [-1] * like.ndim
    if member in like.dims:
        first = int(np.argmax(np.array(like.shape) > 1))
        sizes[first] = 1 if like.dims[first] == member else "auto"
    return like.copy(data=_chunked(read, like.shape, like.dtype, sizes))


def _member(stored: Stored, block_info: Any) -> np.ndarray:
    own = block_info[None]
    return stored[own["chunk-location"][0]].reshape(own["chunk-shape"]).copy()


def _parked(values: np.ndarray, scratch: Scratch) -> Any:
    """With a chunk per index of the first axis. The files last as long as the dask array does."""
    stored = Stored.empty(scratch, (len(values), values[0].size), values.dtype)
    stored[:] = values.reshape(stored.shape)
    return _chunked(partial(_member, stored), values.shape, values.dtype, [1] + [-1] * (values.ndim - 1))


def parked(variable: xr.Variable, scratch: Scratch) -> xr.Variable:
    """The same with its values on disk, as one chunk."""
    return variable.copy(data=_parked(variable.values[None], scratch)[0])


def out_of_memory(member: xr.Dataset, scratch: Scratch) -> xr.Dataset:
    """With the large variables of one member's Dataset on disk."""
    member = member.copy(deep=False)
    for name, variable in member.variables.items():
        if is_large(variable) and not variable.chunks and name not in member.indexes:
            variable.data = parked(variable, scratch).data
    return member


def by_member(dataset: xr.Dataset, member: str | None, scratch: Scratch) -> xr.Dataset:
    """So that a member can be read without the others. What is no field of the members is loaded."""
    import dask.array

    dataset = dataset.copy(deep=False)
    for variable in (variable for variable in dataset.variables.values() if variable.chunks):
        is_field = member in variable.dims and variable.size > variable.sizes[member]
        if not is_field or variable.dtype.kind not in "fiu":
            variable.load()
        elif max(variable.chunksizes[member]) > 1:
            axis = variable.get_axis_num(member)
            array = dask.array.moveaxis(variable.data, axis, 0)
            blocks = np.empty(array.numblocks, object)
            for index in np.ndindex(array.numblocks):
                blocks[index] = _parked(array.blocks[index].compute(), scratch)
            variable.data = dask.array.moveaxis(dask.array.block(blocks.tolist()), 0, axis)
    return dataset


def write(target: Any, variable: xr.Variable) -> None:
    """Into a file's variable, a chunk at a time."""
    if not variable.chunks:
        target[...] = variable.values
        return
    edges = [np.cumsum([0, *sizes]) for sizes in variable.chunks]
    for index in np.ndindex(variable.data.numblocks):
        region = tuple(slice(*own[at : at + 2].tolist()) for own, at in zip(edges, index, strict=True))
        target[region] = variable.data.blocks[index].compute()
