"""Orderings: one field is never below another, in any member, and reaches it in places."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import permutations

import numpy as np

from neural_enkf.ensembles.datasets.fields import Field
from neural_enkf.ensembles.datasets.shared import SharedField
from neural_enkf.ensembles.laws.cell_laws import ROUNDING, CellLaw
from neural_enkf.ensembles.streaming.arrays import ends

NEAR = 0.01  # of the widest gap between two fields: a narrower gap counts as touching
FEWEST_TOUCHING = 3  # nodes of a member
DISTINCT = 5 * NEAR  # of the upper field's range: values that differ by more are not the same state
ROUNDING_NEAR_ZERO = 1e-12  # of the largest value

Pair = Callable[[int], tuple[np.ndarray, np.ndarray]]  # gives a member's upper and lower values, per node


def slack(values: np.ndarray) -> np.ndarray:
    """Return by how much each value may be off through rounding alone."""
    return ROUNDING * np.abs(values) + ROUNDING_NEAR_ZERO * np.nanmax(np.abs(values))


def with_either_sign(shared: Sequence[SharedField], field: Field) -> Iterator[SharedField]:
    """Yield the shared fields that may be in this field's units, and each also upside down.

    A bed may be given as a depth below the datum.
    """
    for candidate in shared:
        units_differ = candidate.units and field.units and candidate.units != field.units
        if not units_differ:
            yield candidate
            yield candidate._replace(name=f"-{candidate.name}", values=-candidate.values)


def over(field: Field, lower: np.ndarray, sign: int = 1) -> Pair:
    """Return the pair of a field above some shared values, or below them if the sign is -1."""
    return lambda member: (sign * field.values[member], sign * lower)


def holds(pair_of: Pair, members: Iterable[int]) -> bool:
    """Return whether the pair's upper values are nowhere below its lower ones, in any of these members."""
    for member in members:
        upper, lower = pair_of(member)
        if (upper < lower - slack(lower)).any():
            return False
    return True


def touches(pair_of: Pair, members: Iterable[int], share: float = NEAR) -> bool:
    """Return whether a pair touches in most members, and not just where both stand still.

    Two unrelated fields often meet at their lowest values, or at zero. That is no ordering.

    Args:
        pair_of: The upper and the lower values.
        members: The members to look at.
        share: The gap that counts as touching, as a share of the widest. With 0, only rounding is allowed.
    """
    members = list(members)
    near = 0.0
    if share:
        _, widest_gap = ends(np.subtract(*pair_of(member)) for member in members)
        near = share * widest_gap

    counts = []
    contacts = []  # per member, where the two touch: the lowest value, the highest, and the smallest in size
    upper_ranges = []
    is_ever_apart = False
    for member in members:
        upper, lower = pair_of(member)
        gaps = upper - lower
        close = gaps <= np.maximum(near, slack(lower))
        counts.append(close.sum())
        is_ever_apart |= not np.array_equal(close, ~np.isnan(gaps))
        smallest, _ = ends([np.abs(lower[close])])
        contacts.append([*ends([lower[close]]), smallest])
        upper_ranges.append(np.array(ends([upper])))
    if np.median(counts) < FEWEST_TOUCHING or not is_ever_apart:
        return False

    lowest_contact, _, smallest_contact = np.nanmin(contacts, axis=0)
    _, highest_contact, _ = np.nanmax(contacts, axis=0)
    lowest, highest = ends(upper_ranges)
    margin = DISTINCT * (highest - lowest)
    at_several_values = highest_contact - lowest_contact > margin
    away_from_rest = smallest_contact > margin and lowest < lowest_contact - margin
    return bool(at_several_values or away_from_rest)


def find_orderings(fields: Sequence[Field], shared: Sequence[SharedField]) -> list[CellLaw]:
    """Return the orderings that all members obey.

    Args:
        fields: The fields of one site that differ between the members.
        shared: The fields of that site that all members have in common, such as a bed.
    """
    return _between_fields(fields) + _against_shared(fields, shared)


def _between_fields(fields: Sequence[Field]) -> list[CellLaw]:
    members = range(len(fields[0].values))
    laws = []
    for upper, lower in permutations(fields, 2):
        if upper.units != lower.units or upper.component or lower.component:
            continue
        if not _ranges_meet(upper, lower):
            continue
        pair = _pair_as_written(upper, lower)
        if holds(pair, members) and touches(pair, members, share=0):
            least = np.broadcast_to(lower.base - upper.base, upper.values.shape[1])
            laws.append(CellLaw(f"{upper.name} >= {lower.name}", {upper: 1, lower: -1}, least))
    return laws


def _against_shared(fields: Sequence[Field], shared: Sequence[SharedField]) -> list[CellLaw]:
    members = range(len(fields[0].values))
    laws = []
    for field in fields:
        if field.form:
            continue
        for limit in with_either_sign(shared, field):
            for sign, relation in ((1, ">="), (-1, "<=")):
                pair = over(field, limit.values, sign)
                if holds(pair, members) and touches(pair, members):
                    description = f"{field.name} {relation} {limit.name}"
                    laws.append(CellLaw(description, {field: sign}, sign * limit.values))
    return laws


def _pair_as_written(upper: Field, lower: Field) -> Pair:
    return lambda member: (upper.as_written(member), lower.as_written(member))


def _ranges_meet(upper: Field, lower: Field) -> bool:
    """Return whether the two fields' ranges let them touch, which takes no pass over their values."""
    if upper.form or lower.form:
        return True  # their ranges are not those of the file's values
    return upper.range[0] <= lower.range[1] + 2 * ROUNDING * lower.size
