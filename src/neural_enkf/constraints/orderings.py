"""One field that is never below another, in any member, and that reaches it in places."""

from collections.abc import Iterator, Sequence
from itertools import permutations, product

import numpy as np

from neural_enkf.constraints.cell_laws import ROUNDING, Law
from neural_enkf.datasets.fields import Field
from neural_enkf.datasets.shared import Shared

NEAR = 0.01  # of the widest gap between the two
FEWEST_TOUCHING = 3  # nodes of a member


def slack(values: np.ndarray) -> np.ndarray:
    return ROUNDING * np.abs(values) + 1e-12 * np.nanmax(np.abs(values))


def signed(shared: Sequence[Shared], field: Field) -> Iterator[Shared]:
    """Those in the field's units, each also upside down: a bed may be given as a depth."""
    for own in shared:
        if own.units == field.units or not (own.units and field.units):
            yield from (own, own._replace(name=f"-{own.name}", values=-own.values))


def touches(upper: np.ndarray, lower: np.ndarray, share: float = NEAR) -> bool:
    """In most members (member, node), and not just where both stand still at their lowest, or at zero."""
    gaps, lower = upper - lower, np.broadcast_to(lower, upper.shape)
    close = gaps <= np.maximum(share * np.nanmax(gaps), slack(lower))
    if np.median(close.sum(axis=1)) < FEWEST_TOUCHING or np.array_equal(close, ~np.isnan(gaps)):
        return False
    met, margin = lower[close], 5 * NEAR * (np.nanmax(upper) - np.nanmin(upper))
    return bool(
        np.ptp(met) > margin or (np.abs(met).min() > margin and np.nanmin(upper) < met.min() - margin)
    )


def _holds(upper: np.ndarray, lower: np.ndarray) -> bool:
    return not (upper < lower - slack(lower)).any()


def find_orderings(fields: Sequence[Field], shared: Sequence[Shared]) -> list[Law]:
    laws, first, everyone = [], slice(1), slice(None)
    for upper, lower in permutations(fields, 2):
        pairs = ((upper.as_written(members), lower.as_written(members)) for members in (first, everyone))
        comparable = upper.units == lower.units and not (upper.component or lower.component)
        if (
            comparable
            and all(_holds(*pair) for pair in pairs)
            and touches(upper.as_written(), lower.as_written(), 0)
        ):
            least = np.broadcast_to(lower.base - upper.base, upper.values.shape[1])
            laws.append(Law(f"{upper.name} >= {lower.name}", {upper: 1, lower: -1}, least))
    for field in (field for field in fields if not field.form):
        for own, sign in product(signed(shared, field), (1, -1)):
            holds = all(_holds(sign * field.values[some], sign * own.values) for some in (first, everyone))
            if holds and touches(sign * field.values, sign * own.values):
                said = f"{field.name} {'>=' if sign > 0 else '<='} {own.name}"
                laws.append(Law(said, {field: sign}, sign * own.values))
    return laws
