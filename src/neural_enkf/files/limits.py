"""Limits on users' input. They are far above real use, and catch a wrong file before it fills memory."""

import xarray as xr

from neural_enkf.errors import InputError
from neural_enkf.files.conventions import member_dimension

MOST_MEMBERS = 10_000
MOST_POINTS = 100_000_000
MOST_VALUES = 2_000_000_000
MOST_OBSERVATIONS = 1_000_000
MOST_TABLE_BYTES = 200_000_000


def refuse_over(limit: int, count: int, what: str, source: object) -> None:
    if count > limit:
        raise InputError(f"{source}: {count:,} {what} is over the limit of {limit:,}")


def check_size(dataset: xr.Dataset, source: object, copies: int = 1) -> None:
    """Reads only shapes. `copies` is the number of files like this one."""
    member = member_dimension(dataset, source)
    refuse_over(MOST_MEMBERS, copies * (dataset.sizes[member] if member else 1), "members", source)
    for variable in dataset.variables.values():
        points = variable.size // max(1, variable.sizes.get(member, 1))
        refuse_over(MOST_POINTS, points, "points", source)
    refuse_over(MOST_VALUES, copies * sum(v.size for v in dataset.variables.values()), "values", source)
