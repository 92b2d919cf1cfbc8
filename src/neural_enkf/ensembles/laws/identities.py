"""Sums of a cell's fields that are the same in all members, as a level less the depth is the bed."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy.linalg import qr

from neural_enkf.ensembles.datasets.fields import Field
from neural_enkf.ensembles.datasets.shared import Shared
from neural_enkf.ensembles.laws.cell_laws import FEWEST_MEMBERS, ROUNDING, Law

SAMPLED_NODES, TRIES = 3000, 4
SMALL = 1e-3  # of the terms' own differences between the members


def _differences(field: Field, nodes: np.ndarray) -> np.ndarray:
    values = field.values[:, nodes].astype(float)
    return np.nan_to_num(values[1:] - values[0]).ravel()


def _candidates(fields: Sequence[Field], nodes: np.ndarray) -> list[dict[Field, float]]:
    """From these nodes alone. Each has a field of its own, and no term that it can do without."""
    columns = {field: own for field in fields if (own := _differences(field, nodes)).any()}
    if len(columns) < 2:
        return []
    fields, sizes = list(columns), np.linalg.norm(list(columns.values()), axis=1)
    table = np.transpose(list(columns.values())) / sizes
    triangle, order = qr(table, mode="r", pivoting=True)
    triangle = triangle[: len(fields), np.argsort(order)]  # all that a regression needs of the table
    rank, found = int(np.sum(np.abs(np.diag(triangle[:, order])) > SMALL)), []

    def fitted(own: int, others: list[int]) -> tuple[np.ndarray, float]:
        slopes = np.linalg.lstsq(triangle[:, others], triangle[:, own], rcond=None)[0]
        return slopes, float(np.linalg.norm(triangle[:, own] - triangle[:, others] @ slopes))

    for own in order[rank:].tolist():
        others = order[:rank].tolist()
        enough = 2 * fitted(own, others)[1] + 1e-13
        for other in order[:rank].tolist():
            fewer = [index for index in others if index != other]
            if fewer and fitted(own, fewer)[1] <= enough:
                others = fewer
        terms = {own: 1.0} | dict(zip(others, -fitted(own, others)[0], strict=True))
        factors = np.array([terms[index] / sizes[index] for index in sorted(terms)])
        factors /= factors[0]
        signs = np.sign(factors) * sizes[sorted(terms)] / sizes[own]
        if np.linalg.norm(triangle[:, sorted(terms)] @ signs) <= 2 * enough:
            factors = np.sign(factors)
        found.append(
            {fields[index]: float(factor) for index, factor in zip(sorted(terms), factors, strict=True)}
        )
    return found


def _misses(terms: dict[Field, float]) -> np.ndarray:
    """Per node, the most by which a member's sum differs from the first's."""
    members = len(next(iter(terms)).values)
    sums = (
        sum(factor * field.values[m].astype(float) for field, factor in terms.items()) for m in range(members)
    )
    first = next(sums)
    misses = np.zeros_like(first)
    for own in sums:
        np.fmax(misses, np.abs(own - first), out=misses)
    return misses


def _sum(terms: dict[Field, float], sign: int = 1) -> str:
    ordered = sorted(((sign * factor, field.name) for field, factor in terms.items()), key=lambda t: t[0] < 0)
    parts = (f"{'+' if f > 0 else '-'} {f'{abs(f):.4g} ' * (abs(f) != 1)}{name}" for f, name in ordered)
    return " ".join(parts).removeprefix("+ ")


def _said(terms: dict[Field, float], shared: Sequence[Shared], allowed: float) -> str:
    total = np.sum([factor * field.as_written(0) for field, factor in terms.items()], axis=0)
    if np.nanmax(total) - np.nanmin(total) <= 2 * allowed:
        return f"{_sum(terms)} = {np.nanmean(total) * (abs(np.nanmean(total)) > allowed) + 0:.5g}"
    for own, sign in product(shared, (1, -1)):
        if not (np.abs(sign * total - own.values) > 2 * allowed).any():
            return f"{_sum(terms, sign)} = {own.name}"
    return f"{_sum(terms)} is the same in all members"


def find_identities(fields: Sequence[Field], shared: Sequence[Shared]) -> list[Law]:
    members, count = fields[0].values.shape
    nodes, laws = np.random.default_rng(0).permutation(count)[:SAMPLED_NODES], list[Law]()
    for _ in range(TRIES):
        laws, worst = [], []
        for terms in _candidates(fields, nodes):
            # A few members' differences lie in a plane by chance, but not in one with these factors.
            if members < max(FEWEST_MEMBERS, len(terms) + 3) and set(np.abs(list(terms.values()))) != {1}:
                continue
            allowed = ROUNDING * sum(abs(factor) * field.size for field, factor in terms.items())
            if (misses := _misses(terms)).max() <= allowed:
                laws.append(Law(_said(terms, shared, allowed), terms, noise=float(misses.max())))
            else:
                worst += np.argsort(misses)[-100:].tolist()
        if np.isin(worst, nodes).all():
            break
        nodes = np.union1d(nodes, worst)
    return laws
