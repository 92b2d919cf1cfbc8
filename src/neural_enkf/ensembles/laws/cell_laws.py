"""Linear laws between a cell's fields, and the least change that makes a member obey them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from neural_enkf.ensembles.datasets.fields import Field
from neural_enkf.support.parallel import pieces

FEWEST_MEMBERS = 5  # with fewer, only round numbers tell a law from a coincidence
ROUNDING = 1e-5  # the relative error of a value that was printed with six digits
NODES_AT_ONCE = 1 << 15
FLOAT_ROUNDING = 1e-15  # the relative error of a sum in float64
STILL_BROKEN = 1e-9  # of the fields' ranges: a larger miss after all changes means that there is no solution
RIDGE = 1e-13  # keeps the equations solvable where a law is inactive, or follows from the others

MemberValues = dict[Field, np.ndarray]  # one member's values of each field, per node


class CellLaw(NamedTuple):
    """A law on a weighted sum of the fields in each cell.

    In an identity, the sum stays what it was in the member's forecast. In an ordering, it stays at or
    above `least`.

    Attributes:
        description: The law as the user reads it, such as "a + b = 1".
        terms: Each field's factor in the sum.
        least: Per node, an ordering's lowest sum. An identity has None.
        noise: By how much the forecast itself misses the law.
    """

    description: str
    terms: dict[Field, float]
    least: np.ndarray | None = None
    noise: float = 0.0


class FieldRange(NamedTuple):
    """The values that a field may take while it gives way to a law.

    Attributes:
        low: The lowest value that is allowed, which may be -inf.
        high: The highest one, which may be inf.
        size: The width of the forecast's range, which is the unit of a change.
    """

    low: float
    high: float
    size: float


def obey(
    laws: Sequence[CellLaw], old: MemberValues, new: MemberValues, ranges: Mapping[Field, FieldRange]
) -> None:
    """Change a member's new values in place, by the least that makes them obey the laws.

    The fields give way in proportion to their sizes, and those at a bound stay there if they can.

    Args:
        laws: Laws whose fields are all on one site.
        old: The member's forecast.
        new: Its analysis.
        ranges: What each field may take.
    """
    fields = list(dict.fromkeys(field for law in laws for field in law.terms))
    for nodes in pieces(new[fields[0]].size, budget=NODES_AT_ONCE):
        laws_here = [law if law.least is None else law._replace(least=law.least[nodes]) for law in laws]
        old_here = {field: old[field][nodes] for field in fields}
        new_here = {field: new[field][nodes] for field in fields}
        _obey_in_piece(laws_here, fields, old_here, new_here, ranges)


def _obey_in_piece(
    laws: Sequence[CellLaw],
    fields: Sequence[Field],
    old: MemberValues,
    new: MemberValues,
    ranges: Mapping[Field, FieldRange],
) -> None:
    """Do the work of `obey` at all of these nodes at once, by an active-set method."""
    low, high, size = np.transpose([ranges[field] for field in fields])
    matrix = np.array([[law.terms.get(field, 0.0) for field in fields] for law in laws])  # (law, field)
    before = np.array([old[field] for field in fields], float).T  # (node, field)
    values = np.array([new[field] for field in fields], float).T
    is_identity = np.array([law.least is None for law in laws])
    wanted = np.transpose(  # (node, law)
        [before @ row if law.least is None else law.least for law, row in zip(laws, matrix, strict=True)]
    )
    rounding = FLOAT_ROUNDING * np.abs(matrix) @ [field.size for field in fields]
    noise = [law.noise for law in laws] + rounding

    def shortfall(nodes: np.ndarray | slice) -> np.ndarray:
        return wanted[nodes] - values[nodes] @ matrix.T

    def broken(nodes: np.ndarray | slice) -> np.ndarray:
        missed = shortfall(nodes)
        return np.where(is_identity, np.abs(missed), missed) > noise

    # The second round lets a field leave the bound that it is at, where the first found no way.
    for bounds_hold in (True, False):
        nodes = np.flatnonzero(broken(slice(None)).any(axis=1))
        free = (low < values[nodes]) & (values[nodes] < high)
        if not bounds_hold:
            free[...] = True
        active = np.tile(is_identity, (nodes.size, 1))
        for _ in range(len(fields) + len(laws)):
            active |= broken(nodes)
            rows = matrix * active[..., None] * (free * size)[:, None]
            missed = np.nan_to_num(shortfall(nodes)) * active
            moved = values[nodes] + size * _shortest_solution(rows, missed)
            values[nodes] = moved.clip(low, high)
            free = free & (moved == values[nodes])  # a field that was cut off stays at its bound

            unsolved = broken(nodes).any(axis=1)
            nodes = nodes[unsolved]
            free = free[unsolved]
            active = active[unsolved]
            if not nodes.size:
                break

    # Should the bounds leave no way, the forecast had one.
    missed = np.abs(shortfall(nodes)) * broken(nodes)
    tolerance = noise + STILL_BROKEN * np.abs(matrix) @ size
    hopeless = nodes[(missed > tolerance).any(axis=1)]
    values[hopeless] = before[hopeless]
    for field, column in zip(fields, values.T, strict=True):
        new[field][...] = column


def _shortest_solution(rows: np.ndarray, missed: np.ndarray) -> np.ndarray:
    """Return, per node, the shortest x (node, field) with rows x = missed. A row of zeros asks nothing.

    Args:
        rows: (node, law, field)
        missed: (node, law)
    """
    lengths = np.linalg.norm(rows, axis=2)
    rows = rows / np.maximum(lengths, 1e-300)[..., None]
    missed = missed / np.where(lengths, lengths, np.inf)
    products = rows @ rows.swapaxes(1, 2) + RIDGE * np.eye(rows.shape[1])
    multipliers = np.linalg.solve(products, missed[..., None])
    return (rows.swapaxes(1, 2) @ multipliers)[..., 0]
