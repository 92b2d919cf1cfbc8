"""Linear laws between a cell's fields, and the least change that makes a member obey them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from neural_enkf.ensembles.datasets.fields import Field
from neural_enkf.support.parallel import pieces

FEWEST_MEMBERS = 5  # with fewer, only round numbers tell a law from a coincidence
ROUNDING = 1e-5  # of a value that was printed with six digits
NODES_AT_ONCE = 1 << 15
Values = dict[Field, np.ndarray]  # of one member, per node


class Law(NamedTuple):
    """The terms' sum stays what it was in the member's forecast, or else above `least`."""

    said: str
    terms: dict[Field, float]
    least: np.ndarray | None = None  # per node
    noise: float = 0.0  # by which the forecast itself misses it


class Range(NamedTuple):
    low: float
    high: float
    size: float  # of the field's variation


def obey(laws: Sequence[Law], old: Values, new: Values, ranges: Mapping[Field, Range]) -> None:
    """In place. The fields give way by their sizes, and those at a bound stay there if they can."""
    fields = {field for law in laws for field in law.terms}
    for own in pieces(new[next(iter(fields))].size, budget=NODES_AT_ONCE):
        here = [law if law.least is None else law._replace(least=law.least[own]) for law in laws]
        before, after = ({field: values[field][own] for field in fields} for values in (old, new))
        _obey(here, before, after, ranges)


def _obey(laws: Sequence[Law], old: Values, new: Values, ranges: Mapping[Field, Range]) -> None:
    fields = list(dict.fromkeys(field for law in laws for field in law.terms))
    low, high, size = np.transpose([ranges[field] for field in fields])
    matrix = np.array([[law.terms.get(field, 0.0) for field in fields] for law in laws])
    before, values = (np.array([own[field] for field in fields], float).T for own in (old, new))
    is_identity = np.array([law.least is None for law in laws])
    wanted = np.transpose(
        [before @ row if law.least is None else law.least for law, row in zip(laws, matrix, strict=True)]
    )
    noise = [law.noise for law in laws] + 1e-15 * np.abs(matrix) @ [field.size for field in fields]

    def broken(nodes: np.ndarray | slice) -> np.ndarray:
        missed = wanted[nodes] - values[nodes] @ matrix.T
        return np.where(is_identity, np.abs(missed), missed) > noise

    for bounds_hold in (True, False):
        nodes = np.flatnonzero(broken(slice(None)).any(axis=1))
        free = ((low < values[nodes]) & (values[nodes] < high)) | (not bounds_hold)
        active = np.tile(is_identity, (nodes.size, 1))
        for _ in range(len(fields) + len(laws)):
            active |= broken(nodes)
            rows = matrix * active[..., None] * (free * size)[:, None]
            missed = np.nan_to_num(wanted[nodes] - values[nodes] @ matrix.T) * active
            moved = values[nodes] + size * _least_solution(rows, missed)
            values[nodes] = moved.clip(low, high)
            still = broken(nodes).any(axis=1)
            nodes, free, active = nodes[still], (free & (moved == values[nodes]))[still], active[still]
            if not nodes.size:
                break
    # Should the bounds leave no way, the forecast had one.
    missed = np.abs(wanted[nodes] - values[nodes] @ matrix.T) * broken(nodes)
    lost = nodes[(missed > noise + 1e-9 * np.abs(matrix) @ size).any(axis=1)]
    values[lost] = before[lost]
    for field, column in zip(fields, values.T, strict=True):
        new[field][...] = column


def _least_solution(rows: np.ndarray, missed: np.ndarray) -> np.ndarray:
    """Per node, the shortest x with rows x = missed. A row of zeros asks nothing."""
    lengths = np.linalg.norm(rows, axis=2)
    rows, missed = rows / np.maximum(lengths, 1e-300)[..., None], missed / np.where(lengths, lengths, np.inf)
    products = rows @ rows.swapaxes(1, 2) + 1e-13 * np.eye(rows.shape[1])
    return (rows.swapaxes(1, 2) @ np.linalg.solve(products, missed[..., None]))[..., 0]
