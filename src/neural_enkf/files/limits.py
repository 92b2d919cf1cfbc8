"""Limits on users' input. They are far above real use, and catch a wrong file before it fills memory."""

from neural_enkf.errors import InputError

MOST_MEMBERS = 10_000
MOST_POINTS = 100_000_000
MOST_VALUES = 2_000_000_000
MOST_OBSERVATIONS = 1_000_000
MOST_TABLE_BYTES = 200_000_000


def refuse_over(limit: int, count: int, what: str, source: object) -> None:
    if count > limit:
        raise InputError(f"{source}: {count:,} {what} is over the limit of {limit:,}")
