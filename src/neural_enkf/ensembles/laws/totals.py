"""Totals: sums over the domain that a change must keep, such as the mass in a closed box."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from neural_enkf.ensembles.datasets.fields import Field
from neural_enkf.ensembles.laws.cell_laws import NODES_AT_ONCE, FieldRange, MemberValues
from neural_enkf.support.parallel import pieces

# Two members have the same total if the sum of their differences is below both of these.
CANCELLED = 1e-3  # of the sum of the differences' sizes
BEYOND_CHANCE = 0.03  # of the sum that differences with random signs would have

MOST_SHIFTS = 30  # to restore a total
LARGEST_SHIFT = 0.5  # of a node's room within its bounds
SMALLEST_ERROR = 1e-13  # of a total, that is worth mending

Density = Callable[[MemberValues], np.ndarray]  # gives what is summed, per node
Direction = Callable[[slice], np.ndarray]  # gives a change of a field at some nodes


class Total(NamedTuple):
    """The law that the sum of a density times the nodes' volumes stays what it was in the member's forecast.

    Attributes:
        name: What is summed, for the user.
        density: The function that gives it.
        field: The field that gives way.
        volumes: Per node, up to a factor.
        inputs: All fields that the density depends on.
        wanted: The member's new total, if that is not its forecast's.
        movable: Marks the nodes that give way. By default they are those that the member's change reached.
        tolerance: The relative error that is not worth mending.
        probe: The step by which the total's slope is measured. 1 suits a density that is linear in `field`.
    """

    name: str
    density: Density
    field: Field
    volumes: np.ndarray
    inputs: Sequence[Field]
    wanted: float | None = None
    movable: np.ndarray | None = None
    tolerance: float = SMALLEST_ERROR
    probe: float = 1.0

    def of(self, values: MemberValues, added: Direction | None = None) -> float:
        """Return the total of a member's values, with a change added to `field` if one is given."""
        parts = self._densities(values, added)
        return sum(_integral(density, self.volumes[nodes]) for nodes, density in parts)

    def size_of(self, values: MemberValues) -> float:
        """Return the total of the density's absolute value, which is the scale of the total's rounding."""
        parts = self._densities(values, None)
        return sum(_integral(np.abs(density), self.volumes[nodes]) for nodes, density in parts)

    def _densities(self, values: MemberValues, added: Direction | None) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield pieces of the nodes, each with its density in float64."""
        for nodes in pieces(self.volumes.size, budget=NODES_AT_ONCE):
            piece = {field: values[field][nodes].astype(float) for field in self.inputs}
            if added:
                piece[self.field] += added(nodes)
            yield nodes, self.density(piece)


def _integral(density: np.ndarray, volumes: np.ndarray) -> float:
    """Return the sum of density times volume, without the missing nodes."""
    integral = density @ volumes
    if np.isnan(integral):
        integral = np.nansum(density * volumes)
    return float(integral)


def volumes_that_conserve(
    density_of: Callable[[int], np.ndarray], members: int, candidates: Iterable[np.ndarray]
) -> np.ndarray | None:
    """Return the first volumes with which all members have the same total, or None.

    Args:
        density_of: Gives a member's density, per node.
        members: How many members there are.
        candidates: What the nodes' volumes may be.
    """
    first = density_of(0)

    def cancels(member: int, volumes: np.ndarray) -> bool:
        differences = (density_of(member) - first) * volumes
        differences[np.isnan(differences)] = 0
        allowed = min(CANCELLED * np.abs(differences).sum(), BEYOND_CHANCE * np.linalg.norm(differences))
        return bool(abs(differences.sum()) <= allowed)

    for volumes in candidates:
        if all(cancels(member, volumes) for member in range(1, members)):
            return volumes
    return None


def restore(law: Total, old: MemberValues, new: MemberValues, bounds: FieldRange) -> bool:
    """Give a member's analysis the total that a law asks for, and return whether anything was amiss.

    Each movable node takes a share by its room within the bounds. So still air and empty cells stay as they
    are, a density is scaled, and the surface between full and empty cells moves.

    Args:
        law: The total.
        old: The member's forecast.
        new: Its analysis, which is changed in place.
        bounds: What the field that gives way may take.
    """
    values = new[law.field]
    before = old[law.field]
    wanted = law.of(old) if law.wanted is None else law.wanted
    noise = max(law.tolerance, 0.5 * np.finfo(values.dtype).eps) * law.size_of(old)
    movable = np.abs(values - before) > 0 if law.movable is None else law.movable

    def by_room(nodes: slice) -> np.ndarray:
        shares = movable[nodes] * float(bounds.size)
        for sign, end in ((1, bounds.low), (-1, bounds.high)):
            if np.isfinite(end):
                shares *= np.fmax((values[nodes] - float(end)) * (sign / bounds.size), 0)
        return shares

    def move(direction: Direction, current: float, least: float, most: float) -> bool:
        """Go along a direction, by a step between least and most. Return whether the total feels it."""
        probed = law.of(new, lambda nodes: law.probe * direction(nodes))
        gain = (probed - current) / law.probe
        if not gain:
            return False
        step = np.clip((wanted - current) / gain, least, most)
        for nodes in pieces(values.size, budget=NODES_AT_ONCE):
            values[nodes] = (values[nodes] + step * direction(nodes)).clip(bounds.low, bounds.high)
        return True

    for shift in range(MOST_SHIFTS + 1):
        current = law.of(new)
        if abs(wanted - current) <= noise:
            return shift > 0
        if shift == MOST_SHIFTS:
            break
        has_moved = move(by_room, current, -LARGEST_SHIFT, LARGEST_SHIFT)
        if not has_moved:
            break

    # With too little room, as beside a sharp surface, the changes that caused the excess are cut back.
    def back_to_forecast(nodes: slice) -> np.ndarray:
        change = before[nodes] - values[nodes]
        return np.where(np.sign(change) == np.sign(wanted - current), change, 0)

    move(back_to_forecast, current, 0, 1)
    return True
