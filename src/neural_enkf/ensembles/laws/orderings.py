"""One field that is never below another, in any member, and that reaches it in places."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import permutations, product

import numpy as np

from neural_enkf.ensembles.datasets.fields import Field
from neural_enkf.ensembles.datasets.shared import Shared
from neural_enkf.ensembles.laws.cell_laws import ROUNDING, Law
from neural_enkf.ensembles.streaming.arrays import ends

NEAR = 0.01  # of the widest gap between the two
FEWEST_TOUCHING = 3  # nodes of a member
Pair = Callable[[int], tuple[np.ndarray, np.ndarray]]  # a member's upper and lower values


def slack(values: np.ndarray) -> np.ndarray:
    return ROUNDING * np.abs(values) + 1e-12 * np.nanmax(np.abs(values))


def signed(shared: Sequence[Shared], field: Field) -> Iterator[Shared]:
    """Those in the field's units, each also upside down: a bed may be given as a depth."""
    for own in shared:
        if own.units == field.units or not (own.units and field.units):
            yield from (own, own._replace(name=f"-{own.name}", values=-own.values))


def touches(pair_of: Pair, members: Iterable[int], share: float = NEAR) -> bool:
    """In most members, and not just where both stand still at their lowest, or at zero."""
    members = list(members)
    near = share and share * ends(np.subtract(*pair_of(member)) for member in members)[1]
    counts, is_apart, met, uppers = [], False, [], []
    for upper, lower in map(pair_of, members):
        close = (gaps := upper - lower) <= np.maximum(near, slack(lower))
        counts.append(close.sum())
        is_apart |= not np.array_equal(close, ~np.isnan(gaps))
        met.append([*ends([lower[close]]), ends([np.abs(lower[close])])[0]])
        uppers.append(np.array(ends([upper])))
    if np.median(counts) < FEWEST_TOUCHING or not is_apart:
        return False
    (low, _, least), (_, high, _), (lowest, highest) = (
        np.nanmin(met, axis=0),
        np.nanmax(met, axis=0),
        ends(uppers),
    )
    margin = 5 * NEAR * (highest - lowest)
    return bool(high - low > margin or (least > margin and lowest < low - margin))


def holds(pair_of: Pair, members: Iterable[int]) -> bool:
    return not any((upper < lower - slack(lower)).any() for upper, lower in map(pair_of, members))


def over(field: Field, lower: np.ndarray, sign: int = 1) -> Pair:
    return lambda member: (sign * field.values[member], sign * lower)


def _as_written(upper: Field, lower: Field) -> Pair:
    return lambda member: (upper.as_written(member), lower.as_written(member))


def find_orderings(fields: Sequence[Field], shared: Sequence[Shared]) -> list[Law]:
    laws, members = [], range(len(fields[0].values))
    for upper, lower in permutations(fields, 2):
        comparable, pair = (
            upper.units == lower.units and not (upper.component or lower.component),
            _as_written(upper, lower),
        )
        if comparable and _meet(upper, lower) and holds(pair, members) and touches(pair, members, 0):
            least = np.broadcast_to(lower.base - upper.base, upper.values.shape[1])
            laws.append(Law(f"{upper.name} >= {lower.name}", {upper: 1, lower: -1}, least))
    for field in (field for field in fields if not field.form):
        for own, sign in product(signed(shared, field), (1, -1)):
            if holds(pair := over(field, own.values, sign), members) and touches(pair, members):
                said = f"{field.name} {'>=' if sign > 0 else '<='} {own.name}"
                laws.append(Law(said, {field: sign}, sign * own.values))
    return laws


def _meet(upper: Field, lower: Field) -> bool:
    """Whether their ranges let them, which takes no reading."""
    return bool(upper.form or lower.form) or upper.range[0] <= lower.range[1] + 2 * ROUNDING * lower.size
