"""Limits on users' input, which catch a wrong or too large file before it fills memory."""

import math
import os
import resource
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
import xarray as xr

from neural_enkf.ensembles.formats.conventions import is_real, member_dimension
from neural_enkf.ensembles.streaming.scratch import Scratch
from neural_enkf.errors import InputError

MOST_MEMBERS = 10_000
MOST_OBSERVATIONS = 1_000_000
MOST_ROWS = 10_000_000
MOST_TABLE_BYTES = 200_000_000

# The memory for the coordinates, the links between nodes, and a member's temporary arrays.
BYTES_PER_GRID_POINT = 160  # on a grid of two or more dimensions
BYTES_PER_LOOSE_POINT = 800  # in a list of points
MEMBERS_WHILE_STREAMING = 8  # the members' worth of memory that streaming takes, with its temporary arrays
MOST_COMPONENTS = 9  # a dimension no longer than this counts a vector's or a tensor's components, not points

CONTROL_GROUPS = Path("/sys/fs/cgroup")
GROUPS_OF_THIS_PROCESS = Path("/proc/self/cgroup")


class TooLarge(InputError):
    """The memory does not suffice. That is no member's fault, so no member is skipped for it."""


class MemoryDemand(NamedTuple):
    """What is to be done with a file, from which the memory that it needs is estimated.

    Attributes:
        copies: How many copies of the analysed variables are to be held beside the file's own values.
        analysed: The names of the analysed variables, or None for all.
        files: How many files like this one make up the ensemble.
        scratch: Where the members stay on disk, or None if they are to be held in memory.
    """

    copies: int = 0
    analysed: Collection[str] | None = None
    files: int = 1
    scratch: Scratch | None = None


ONLY_READING = MemoryDemand()


def refuse_over(limit: int, count: int, what: str, source: object) -> None:
    """Raise an InputError that names `source`, if its `count` of `what` (a plural) is over the `limit`."""
    if count > limit:
        raise InputError(f"{source}: {count:,} {what} is over the limit of {limit:,}")


def check_members(dataset: xr.Dataset, source: object, files: int = 1) -> None:
    """Raise an InputError that names `source`, if so many `files` like `dataset` hold too many members."""
    member = member_dimension(dataset, source)
    members_per_file = dataset.sizes[member] if member else 1
    refuse_over(MOST_MEMBERS, files * members_per_file, "members", source)


def check_memory(dataset: xr.Dataset, source: object, demand: MemoryDemand, loaded: int = 0) -> None:
    """Raise `TooLarge` if the work on a Dataset would not fit in the free memory.

    Args:
        dataset: One file's variables. Only their shapes and types are read.
        source: Its name in messages.
        demand: What is to be done with it.
        loaded: How many bytes of its values are in memory already.
    """
    check_members(dataset, source, demand.files)
    needed = _needed_memory(dataset, member_dimension(dataset, source), demand, loaded)
    free = free_memory() + loaded
    if needed > free:
        remedy = "a coarser grid" if demand.scratch else "fewer members"
        raise TooLarge(
            f"{source}: needs about {needed / 1e9:,.1f} GB of memory, which is over the limit of "
            f"{free / 1e9:,.1f} GB that is free; use {remedy} or --variables, float32, or a larger machine"
        )


def _needed_memory(dataset: xr.Dataset, member: str | None, demand: MemoryDemand, loaded: int) -> int:
    """Estimate the bytes that the demand takes, with those that are loaded already."""
    fields = _analysed_fields(dataset, member, demand.analysed)
    if demand.scratch:
        member_count = max(1, dataset.sizes.get(member, 1))
        needed = loaded + MEMBERS_WHILE_STREAMING * dataset.nbytes // member_count
    else:
        needed = demand.files * (dataset.nbytes + demand.copies * _bytes_per_copy(fields))
    if demand.copies > 0:
        needed += _bytes_for_mesh(fields, member)
    return needed


def _analysed_fields(
    dataset: xr.Dataset, member: str | None, analysed: Collection[str] | None
) -> list[xr.Variable]:
    fields = []
    for name, variable in dataset.variables.items():
        belongs_to_members = not member or member in variable.dims
        is_chosen = not analysed or name in analysed
        if is_real(variable) and belongs_to_members and is_chosen:
            fields.append(variable)
    return fields


def _bytes_per_copy(fields: list[xr.Variable]) -> int:
    """Return the size of one copy of the fields, which is in float32 only if all large ones are."""
    # A smaller variable may be just one number per member.
    large_fields = [field for field in fields if field.size > MOST_MEMBERS]
    is_single_precision = all(field.dtype == np.float32 for field in large_fields)
    bytes_per_value = 4 if is_single_precision else 8
    return bytes_per_value * sum(field.size for field in fields)


def _bytes_for_mesh(fields: list[xr.Variable], member: str | None) -> int:
    """Estimate the memory that goes with the points of the largest field, however many members there are."""
    shapes = []
    for field in fields:
        shape = [size for name, size in field.sizes.items() if name != member and size > MOST_COMPONENTS]
        shapes.append(shape)
    largest_shape = max(shapes, key=math.prod, default=[])
    bytes_per_point = BYTES_PER_GRID_POINT if len(largest_shape) > 1 else BYTES_PER_LOOSE_POINT
    return math.prod(largest_shape) * bytes_per_point


def free_memory() -> int:
    """Return how many more bytes this process may take, by the machine's memory and by its own limits."""
    used = psutil.Process().memory_info()
    allowances = [psutil.virtual_memory().available]
    for limit in _control_group_limits():
        allowances.append(limit - used.rss)

    address_space, _ = resource.getrlimit(resource.RLIMIT_AS)
    unlimited = resource.RLIM_INFINITY % 2**64  # it is -1 on some systems
    if 0 <= address_space < unlimited:
        allowances.append(address_space - used.vms)
    return max(0, min(allowances))


def _control_group_limits() -> list[int]:
    """Return the limits in bytes by which Linux holds a container or a batch job to its share of memory."""
    limits = []
    for file in _control_group_files():
        if os.access(file, os.R_OK):
            text = file.read_text().strip()
            if text.isdigit():  # it is "max" if there is no limit
                limits.append(int(text))
    return limits


def _control_group_files() -> list[Path]:
    """Return the files that may hold a memory limit of this process's control groups, or their parents'."""
    if not GROUPS_OF_THIS_PROCESS.exists():
        return []
    files = []
    for line in GROUPS_OF_THIS_PROCESS.read_text().splitlines():
        _, controllers, group_name = line.split(":", 2)
        if controllers == "":  # version 2 of control groups
            file_name = "memory.max"
        elif controllers == "memory":  # version 1
            file_name = "memory.limit_in_bytes"
        else:
            continue
        group = Path(group_name.lstrip("/"))
        for folder in (group, *group.parents):
            files.append(CONTROL_GROUPS / controllers / folder / file_name)
    return files
