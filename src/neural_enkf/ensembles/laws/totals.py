"""A sum over the domain that all members share, as the mass in a closed box."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from neural_enkf.ensembles.datasets.fields import Field
from neural_enkf.ensembles.laws.cell_laws import NODES_AT_ONCE, Range, Values
from neural_enkf.support.parallel import pieces

SHIFTS = 30
Density = Callable[[Values], np.ndarray]


class Total(NamedTuple):
    name: str
    density: Density
    field: Field  # that gives way, and that the density is linear in
    volumes: np.ndarray
    reads: Sequence[Field]  # what the density depends on

    def of(self, values: Values, added: Callable[[slice], np.ndarray] | None = None) -> float:
        """With something `added` to the field, if given."""
        return sum(total(density, self.volumes[own]) for own, density in self._pieces(values, added))

    def size_of(self, values: Values) -> float:
        return sum(total(np.abs(density), self.volumes[own]) for own, density in self._pieces(values, None))

    def _pieces(
        self, values: Values, added: Callable[[slice], np.ndarray] | None
    ) -> Iterator[tuple[slice, np.ndarray]]:
        for own in pieces(self.volumes.size, budget=NODES_AT_ONCE):
            part = {field: values[field][own].astype(float) for field in self.reads}
            part[self.field] += added(own) if added else 0
            yield own, self.density(part)


def total(values: np.ndarray, volumes: np.ndarray) -> float:
    return float(np.nansum(values * volumes) if np.isnan(whole := values @ volumes) else whole)


def shared_volumes(
    density_of: Callable[[int], np.ndarray], members: int, candidates: Iterable[np.ndarray]
) -> np.ndarray | None:
    """Those with which the members' differences cancel, and far better than by chance."""
    first = density_of(0)

    def cancels(member: int, volumes: np.ndarray) -> bool:
        parts = (density_of(member) - first) * volumes
        parts[np.isnan(parts)] = 0
        return bool(abs(parts.sum()) <= min(1e-3 * np.abs(parts).sum(), 0.03 * np.linalg.norm(parts)))

    return next(
        (own for own in candidates if all(cancels(member, own) for member in range(1, members))), None
    )


def restore(law: Total, old: Values, new: Values, bounds: Range) -> bool:
    """In place, and whether anything was amiss.

    Each changed node takes a share by its room within the bounds. So still air and empty cells stay as they
    are, a density is scaled, and the surface between full and empty cells moves.
    """
    values, before, wanted = new[law.field], old[law.field], law.of(old)
    noise = max(1e-13, 0.5 * np.finfo(values.dtype).eps) * law.size_of(old)
    changed = np.abs(values - before) > 0

    def room(own: slice) -> np.ndarray:
        shares = changed[own] * float(bounds.size)
        for sign, end in ((1, bounds.low), (-1, bounds.high)):
            if np.isfinite(end):
                shares *= np.fmax((values[own] - float(end)) * (sign / bounds.size), 0)
        return shares

    def back(own: slice) -> np.ndarray:
        change = before[own] - values[own]
        return np.where(np.sign(change) == np.sign(wanted - now), change, 0)

    def move(way: Callable[[slice], np.ndarray], least: float, most: float) -> bool:
        if gain := law.of(new, way) - now:
            share = np.clip((wanted - now) / gain, least, most)
            for own in pieces(values.size, budget=NODES_AT_ONCE):
                values[own] = (values[own] + share * way(own)).clip(bounds.low, bounds.high)
        return bool(gain)

    for shift in range(SHIFTS + 1):
        if abs(wanted - (now := law.of(new))) <= noise:
            return shift > 0
        if shift == SHIFTS or not move(room, -0.5, 0.5):
            break
    # With too little room, as beside a sharp surface, the changes that caused the excess are cut back.
    move(back, 0, 1)
    return True
