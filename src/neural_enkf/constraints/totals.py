"""A sum over the domain that all members share, as the mass in a closed box."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from neural_enkf.constraints.cell_laws import Range, Values
from neural_enkf.datasets.fields import Field

SHIFTS = 30
Density = Callable[[Values], np.ndarray]


class Total(NamedTuple):
    name: str
    density: Density
    field: Field  # that gives way, and that the density is linear in
    volumes: np.ndarray

    def of(self, values: Values) -> float:
        return total(self.density(values), self.volumes)


def total(values: np.ndarray, volumes: np.ndarray) -> float:
    return float(np.nansum(values * volumes) if np.isnan(whole := values @ volumes) else whole)


def shared_volumes(
    density_of: Callable[[int], np.ndarray], members: int, candidates: Iterable[np.ndarray]
) -> np.ndarray | None:
    """Those with which the members' differences cancel, and far better than by chance."""
    first = density_of(0)

    def cancels(member: int, volumes: np.ndarray) -> bool:
        parts = np.nan_to_num((density_of(member) - first) * volumes, copy=False)
        return bool(abs(parts.sum()) <= min(1e-3 * np.abs(parts).sum(), 0.03 * np.linalg.norm(parts)))

    return next(
        (own for own in candidates if all(cancels(member, own) for member in range(1, members))), None
    )


def restore(law: Total, old: Values, new: Values, bounds: Range) -> bool:
    """In place, and whether anything was amiss.

    Each changed node takes a share by its room within the bounds. So still air and empty cells stay as they
    are, a density is scaled, and the surface between full and empty cells moves.
    """
    field, wanted = law.field, law.of(old)
    values, noise = new[field], 1e-13 * total(np.abs(law.density(old)), law.volumes)
    changed = np.nan_to_num(values - old[field]) != 0
    for shift in range(SHIFTS):
        if abs(missing := wanted - law.of(new)) <= noise:
            return shift > 0
        room = changed * bounds.size
        for gap in (values - bounds.low, bounds.high - values):
            room = room * np.nan_to_num(gap / bounds.size, nan=0, posinf=1)
        if not (gain := law.of(new | {field: values + room}) - law.of(new)):
            break
        values[...] = (values + np.clip(missing / gain, -0.5, 0.5) * room).clip(bounds.low, bounds.high)
    # With too little room, as beside a sharp surface, the changes that caused the excess are cut back.
    missing = wanted - law.of(new)
    back = np.where(np.sign(old[field] - values) == np.sign(missing), old[field] - values, 0)
    if gain := law.of(new | {field: values + back}) - law.of(new):
        values += np.clip(missing / gain, 0, 1) * back
    return True
