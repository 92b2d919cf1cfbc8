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
# For the coordinates, the links between nodes, and a member's temporary arrays.
BYTES_PER_GRID_POINT, BYTES_PER_LOOSE_POINT = 160, 800
MEMBERS_WHILE_STREAMING = 8  # in memory at once, with their temporary arrays
CONTROL_GROUPS = Path("/sys/fs/cgroup")


class TooLarge(InputError):
    """The memory does not suffice, which is no member's fault."""


class Demand(NamedTuple):
    """What is to be done with a file."""

    copies: int = 0  # of the analysed variables, to be held beside its own values
    analysed: Collection[str] | None = None  # if not all
    files: int = 1  # like this one
    scratch: Scratch | None = None  # where the members stay, if not in memory


ONLY_READING = Demand()


def refuse_over(limit: int, count: int, what: str, source: object) -> None:
    if count > limit:
        raise InputError(f"{source}: {count:,} {what} is over the limit of {limit:,}")


def check_members(dataset: xr.Dataset, source: object, files: int = 1) -> None:
    member = member_dimension(dataset, source)
    refuse_over(MOST_MEMBERS, files * (dataset.sizes[member] if member else 1), "members", source)


def _group_limits() -> list[int]:
    """Of Linux's control groups, by which containers and batch systems hold a job to its share."""
    listing, files = Path("/proc/self/cgroup"), []
    for line in listing.read_text().splitlines() if listing.exists() else ():
        _, controllers, path = line.split(":", 2)
        for group in (Path(path.lstrip("/")), *Path(path.lstrip("/")).parents):
            if controllers in ("", "memory"):
                name = "memory.limit_in_bytes" if controllers else "memory.max"
                files.append(CONTROL_GROUPS / controllers / group / name)
    texts = [file.read_text().strip() for file in files if os.access(file, os.R_OK)]
    return [int(text) for text in texts if text.isdigit()]


def free_memory() -> int:
    own, space = psutil.Process().memory_info(), resource.getrlimit(resource.RLIMIT_AS)[0]
    left = [psutil.virtual_memory().available, *(limit - own.rss for limit in _group_limits())]
    return max(0, min(left + [space - own.vms] * (0 <= space < resource.RLIM_INFINITY % 2**64)))


def check_memory(dataset: xr.Dataset, source: object, demand: Demand, loaded: int = 0) -> None:
    """Reads only shapes and types. `loaded` bytes of the values are in memory already."""
    check_members(dataset, source, demand.files)
    member = member_dimension(dataset, source)
    fields = [
        variable
        for name, variable in dataset.variables.items()
        if is_real(variable)
        and (member in variable.dims or not member)
        and (not demand.analysed or name in demand.analysed)
    ]
    width = 4 if all(field.dtype == np.float32 for field in fields if field.size > MOST_MEMBERS) else 8
    shapes = [[size for d, size in field.sizes.items() if d != member and size > 9] for field in fields]
    shape = max(shapes, key=math.prod, default=[])
    around = math.prod(shape) * (BYTES_PER_GRID_POINT if len(shape) > 1 else BYTES_PER_LOOSE_POINT)
    copied = demand.copies * width * sum(field.size for field in fields)
    need = demand.files * (dataset.nbytes + copied)
    if demand.scratch:
        need = loaded + MEMBERS_WHILE_STREAMING * dataset.nbytes // max(1, dataset.sizes.get(member, 1))
    need += around * bool(demand.copies)
    if need > (free := free_memory() + loaded):
        less = "a coarser grid" if demand.scratch else "fewer members"
        raise TooLarge(
            f"{source}: needs about {need / 1e9:,.1f} GB of memory, which is over the limit of "
            f"{free / 1e9:,.1f} GB that is free; use {less} or --variables, float32, or a larger machine"
        )
