"""Identities: sums of a cell's fields that are the same in all members, as level less depth is the bed.

They are proposed by a rank-revealing QR factorisation of the members' differences at a sample of the
nodes, and then checked at every node.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import qr

from neural_enkf.ensembles.datasets.fields import Field
from neural_enkf.ensembles.datasets.shared import SharedField
from neural_enkf.ensembles.laws.cell_laws import FEWEST_MEMBERS, ROUNDING, CellLaw

SAMPLED_NODES = 3000
TRIES = 4  # each adds to the sample the nodes at which the last proposals failed
WORST_NODES = 100  # that a failed proposal adds
SMALL = 1e-3  # of a field's differences between the members: with a smaller residual, it follows from others
SPARE_MEMBERS = 3  # beyond a sum's number of terms, before its factors may be any numbers
EXACT_RESIDUAL = 1e-13  # of a regression that holds to rounding

Terms = dict[Field, float]  # each field's factor in a sum


def find_identities(fields: Sequence[Field], shared: Sequence[SharedField]) -> list[CellLaw]:
    """Return the identities that all members obey.

    Args:
        fields: The fields of one site that differ between the members.
        shared: The fields of that site that all members have in common. They serve to name a sum.
    """
    members, node_count = fields[0].values.shape
    nodes = np.random.default_rng(0).permutation(node_count)[:SAMPLED_NODES]
    laws: list[CellLaw] = []
    for _ in range(TRIES):
        laws = []
        worst_nodes = []
        for terms in _proposals(fields, nodes):
            if _may_be_chance(terms, members):
                continue
            allowed = ROUNDING * sum(abs(factor) * field.size for field, factor in terms.items())
            misses = _misses(terms)
            if misses.max() <= allowed:
                laws.append(CellLaw(_description(terms, shared, allowed), terms, noise=float(misses.max())))
            else:
                worst_nodes += np.argsort(misses)[-WORST_NODES:].tolist()
        if np.isin(worst_nodes, nodes).all():
            break
        nodes = np.union1d(nodes, worst_nodes)
    return laws


def _may_be_chance(terms: Terms, members: int) -> bool:
    """A few members' differences lie in a plane by chance, but not in one whose factors are all ±1."""
    too_few = members < max(FEWEST_MEMBERS, len(terms) + SPARE_MEMBERS)
    is_round = all(abs(factor) == 1 for factor in terms.values())
    return too_few and not is_round


def _differences(field: Field, nodes: np.ndarray) -> np.ndarray:
    """Return the other members' differences from the first at these nodes, as one column."""
    values = field.values[:, nodes].astype(float)
    return np.nan_to_num(values[1:] - values[0]).ravel()


def _proposals(fields: Sequence[Field], nodes: np.ndarray) -> list[Terms]:
    """Return the sums that are the same in all members at these nodes.

    Each has a field that no other sum has, and no term that it can do without.
    """
    differences = {field: _differences(field, nodes) for field in fields}
    fields = [field for field in fields if differences[field].any()]
    if len(fields) < 2:
        return []
    columns = [differences[field] for field in fields]
    sizes = np.linalg.norm(columns, axis=1)
    table = np.transpose(columns) / sizes

    triangle, order = qr(table, mode="r", pivoting=True)
    triangle = triangle[: len(fields), np.argsort(order)]  # all that a regression needs of the table
    rank = int(np.sum(np.abs(np.diag(triangle[:, order])) > SMALL))
    independent = order[:rank].tolist()

    proposals = []
    for dependent in order[rank:].tolist():
        factors = _factors(triangle, sizes, dependent, independent)
        proposals.append({fields[index]: factor for index, factor in factors.items()})
    return proposals


def _regression(triangle: np.ndarray, target: int, regressors: list[int]) -> tuple[np.ndarray, float]:
    """Return the slopes of one column on some others, and the residual's length."""
    slopes = np.linalg.lstsq(triangle[:, regressors], triangle[:, target], rcond=None)[0]
    residual = triangle[:, target] - triangle[:, regressors] @ slopes
    return slopes, float(np.linalg.norm(residual))


def _factors(
    triangle: np.ndarray, sizes: np.ndarray, dependent: int, independent: list[int]
) -> dict[int, float]:
    """Return, by column, the factors of the shortest sum that ties one column to the independent ones.

    The factors are in the fields' own units, and the first is 1.
    """
    _, best_residual = _regression(triangle, dependent, independent)
    tolerance = 2 * best_residual + EXACT_RESIDUAL
    needed = independent
    for column in independent:
        fewer = [index for index in needed if index != column]
        if fewer and _regression(triangle, dependent, fewer)[1] <= tolerance:
            needed = fewer

    slopes, _ = _regression(triangle, dependent, needed)
    weights = {dependent: 1.0} | dict(zip(needed, -slopes, strict=True))
    columns = sorted(weights)
    factors = np.array([weights[index] / sizes[index] for index in columns])
    factors /= factors[0]

    # Factors of exactly ±1 are taken if they fit about as well.
    round_weights = np.sign(factors) * sizes[columns] / sizes[dependent]
    if np.linalg.norm(triangle[:, columns] @ round_weights) <= 2 * tolerance:
        factors = np.sign(factors)
    return dict(zip(columns, factors.tolist(), strict=True))


def _misses(terms: Terms) -> np.ndarray:
    """Return, per node, the most by which a member's sum differs from the first member's."""

    def sum_in(member: int) -> np.ndarray:
        return np.asarray(sum(factor * field.values[member].astype(float) for field, factor in terms.items()))

    members = len(next(iter(terms)).values)
    first = sum_in(0)
    misses = np.zeros_like(first)
    for member in range(1, members):
        np.fmax(misses, np.abs(sum_in(member) - first), out=misses)
    return misses


def _sum_as_text(terms: Terms, sign: int = 1) -> str:
    """Return a text such as "a + 2.5 b - c", with the negative terms last."""
    signed_terms = [(sign * factor, field.name) for field, factor in terms.items()]
    signed_terms.sort(key=lambda term: term[0] < 0)
    words = []
    for factor, name in signed_terms:
        words.append("+" if factor > 0 else "-")
        if abs(factor) != 1:
            words.append(f"{abs(factor):.4g}")
        words.append(name)
    return " ".join(words).removeprefix("+ ")


def _description(terms: Terms, shared: Sequence[SharedField], allowed: float) -> str:
    """Return the identity as an equation, whose right side is a number or a shared field if one fits."""
    total = np.sum([factor * field.as_written(0) for field, factor in terms.items()], axis=0)
    if np.nanmax(total) - np.nanmin(total) <= 2 * allowed:
        mean = np.nanmean(total)
        constant = mean if abs(mean) > allowed else 0
        return f"{_sum_as_text(terms)} = {constant:.5g}"
    for candidate in shared:
        for sign in (1, -1):
            if not (np.abs(sign * total - candidate.values) > 2 * allowed).any():
                return f"{_sum_as_text(terms, sign)} = {candidate.name}"
    return f"{_sum_as_text(terms)} is the same in all members"
