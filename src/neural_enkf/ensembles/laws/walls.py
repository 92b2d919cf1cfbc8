"""Which cells are the same in all members because a wall holds them, and not because no front has come yet.

Still air and a dry bed end where the fastest member's front is, so only a few members differ beside
them. Beside a wall, most members do.
"""

from collections.abc import Sequence

import numpy as np

from neural_enkf.ensembles.datasets.fields import Field
from neural_enkf.ensembles.datasets.layout import Site
from neural_enkf.ensembles.datasets.neighbourhood import Neighbourhood
from neural_enkf.ensembles.streaming.arrays import column_map
from neural_enkf.support.parallel import thread_map

FAINT = 1e-4  # of a field's largest value: a solver's ripples ahead of a front


def _census(field: Field, threads: int) -> list[np.ndarray]:
    """Per node: whether all members agree; how many of them are stirred; whether any is not zero."""

    def count(own: slice) -> tuple[np.ndarray, ...]:
        values = field.values[:, own]
        sizes = np.abs(values)
        stirred = (sizes > FAINT * field.size).sum(axis=0, dtype=np.uint16)
        return (values == values[0]).all(axis=0), stirred, (sizes > 0).any(axis=0)

    return list(map(np.concatenate, zip(*column_map(count, field.values, threads), strict=True)))


def held_cells(site: Site, fields: Sequence[Field], alone: bool, threads: int = 1) -> list[np.ndarray]:
    """Per field of a site, the nodes that must stay as they are.

    `alone` says that the state has no other fields, so that where all of these are zero, nothing is.
    """
    around, members = Neighbourhood(site), len(fields[0].values)
    census = {field: _census(field, threads) for field in fields}
    zero = {field: census[field][0] & (field.values[0] == 0) for field in fields}
    empty = np.all([zero[field] | np.isnan(field.values[0]) for field in fields], axis=0) & alone

    def held_at_zero(field: Field) -> np.ndarray:
        (_, stirred, nonzero), zeros = census[field], zero[field]
        if not zeros.any():
            return zeros
        most = around.beside(stirred >= max(members // 2 + 1, min(members, 4)))
        firm = zeros & (np.where(empty, around.beside(stirred == members), most) if empty.any() else most)
        firm |= around.joined_to(firm, zeros & ~empty & around.beside(stirred >= max(3, members / 4)))
        return zeros & ~around.joined_to(around.beside(nonzero), zeros & ~firm)

    def held_at_faces(field: Field) -> np.ndarray:
        values, fixed, own = field.values, census[field][0], np.zeros_like(empty)
        settled = fixed | np.isnan(values[0])
        for face, beside in around.faces if fixed.any() else ():
            if settled[face].all():
                inside = values[:, beside]
                driven = members > 4 and ((inside[1:] != inside[:-1]).mean(axis=0) > 0.75).any()
                own[face] |= fixed[face] & (driven | (zero[field][face] & ~empty[face]))
        return own

    held = thread_map(held_at_zero, fields, threads)
    solid = np.any(held, axis=0) & empty
    return [
        own | held_at_faces(field) | (solid & zero[field]) for own, field in zip(held, fields, strict=True)
    ]
