"""What a run knows so far of the totals that its model keeps. It travels with the members."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr


@dataclass(frozen=True)
class Account:
    """A total that no forecast has changed so far.

    Attributes:
        name: The name of its quantity.
        volumes: The guess at the nodes' volumes with which it is summed, or None if the model gives them.
        changes: For each cycle, the relative change of the members' mean total by model error and updates.
        is_kept: Whether a forecast has also moved the quantity about, and so shown that the total is kept.
    """

    name: str
    volumes: np.ndarray | None
    changes: np.ndarray
    is_kept: bool = False


def kept_accounts(ledger: Sequence[Account] | None) -> list[Account]:
    """Return the accounts whose totals are kept: for each quantity, the one with the likeliest volumes."""
    by_name: dict[str, Account] = {}
    for account in ledger or ():
        if account.is_kept:
            by_name.setdefault(account.name, account)
    return list(by_name.values())


def total_changes(ledger: Sequence[Account] | None, cycles: int) -> xr.Dataset:
    """Return `total_change` for so many cycles, as states.nc holds it. It is empty if no total is kept."""
    accounts = kept_accounts(ledger)
    if not accounts:
        return xr.Dataset()
    changes = np.transpose([account.changes[:cycles] for account in accounts])
    cumulative = np.cumprod(1 + changes, axis=0) - 1
    names = np.array([account.name for account in accounts])
    return xr.Dataset({"total_change": (("cycle", "total"), cumulative)}, {"total": names})
