"""A level that rests on a bed is analysed as its height above that, so that dry land stays where it is."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from neural_enkf.ensembles.datasets.fields import Field
from neural_enkf.ensembles.datasets.forms import MISSING, Form
from neural_enkf.ensembles.datasets.layout import Site
from neural_enkf.ensembles.datasets.neighbourhood import Neighbourhood
from neural_enkf.ensembles.datasets.shared import Shared
from neural_enkf.ensembles.datasets.stacking import MARKERS, is_marker
from neural_enkf.ensembles.ensemble import varies
from neural_enkf.ensembles.laws.orderings import NEAR, holds, over, signed, slack, touches
from neural_enkf.ensembles.streaming.arrays import ends, everywhere, mapped

SHALLOW, DEEP = 0.2, 0.6  # of the greatest depth: beside most of a shore, and beside a hole that is none
Beds = Callable[[Site], list[Shared]]


def _above(field: Field, bed: np.ndarray, sound: np.ndarray, form: Form) -> Field:
    """Far below the surface the bed is left out, or its hills would move with the waves."""
    members = field.values[sound]
    low, high = ends(own[(own > bed + slack(bed)) & (own != form.dry_mark)] for own in members)
    base = np.maximum(bed, min(2 * low - high, ends(own[own != form.dry_mark] for own in members)[0]))
    form = replace(form, base=base, limits=field.limits, is_depth=True)
    values = mapped(lambda own: np.maximum(form.analysed(own, base), 0), field.values)
    return replace(field, values=values, limits=(-np.inf, np.inf), form=form)


def above_its_bed(field: Field, beds: Beds, sound: np.ndarray) -> Field:
    """If it is never below a field that the members share, and equal to it in places."""
    for bed in signed(beds(field.site), field) if not field.form else ():
        if not holds(over(field, bed.values), sound):
            continue
        film, widest = ends(field.values[member] - bed.values for member in sound)  # some solvers keep a film
        floor = bed.values + (film := max(0.0, film) * (film > np.nanmax(slack(bed.values))))
        is_bedless = any(not np.isnan(field.values[member, np.isnan(bed.values)]).all() for member in sound)
        if not is_bedless and film < NEAR * widest and touches(over(field, floor), sound, 0):
            said = f"{field.name} >= {bed.name}" + f" + {film:.3g}" * bool(film)
            return _above(field, floor, sound, Form(said, floor))
    return field


def _gaps_in(field: Field) -> tuple[np.ndarray, float]:
    """Where values are missing, and the number that marks those if no attribute does."""
    if field.size >= min(MARKERS) and is_marker(np.array(mark := field.range[0])):
        low, high = ends(own[own > mark] for own in field.values)
        if mark < low - 2 * (high - low):
            return mapped(lambda own: np.isnan(own) | (own == mark), field.values), mark
    return mapped(np.isnan, field.values), MISSING


def _shores(
    field: Field, missing: np.ndarray, beds: Beds | None, sound: np.ndarray
) -> Iterator[tuple[Shared, list[int]]]:
    """Each bed that the field runs out on beside its gaps, with the members in which it does.

    With no `beds`, it is tried as a depth.
    """
    around, solid = Neighbourhood(field.site), everywhere(missing[sound])
    holed = [member for member in sound if (missing[member] & ~solid).any()]
    zero = [Shared("0", np.zeros(missing.shape[1]), "")] * (2 * len(holed) >= sound.size > 3)

    def depths_of(member: int, bed: Shared) -> np.ndarray:
        return np.where(missing[member], np.nan, field.values[member] - bed.values)

    for bed in signed(beds(field.site), field) if beds else zero:
        if any((depths_of(member, bed) < -slack(bed.values)).any() for member in sound):
            continue
        if np.isnan(deepest := ends(depths_of(member, bed) for member in sound)[1]):
            continue
        usual, shallow, inner = [], [], []
        for member in holed:
            gaps, depths = missing[member], depths_of(member, bed)
            rim = around.beside(gaps & ~solid) & ~gaps
            further = around.beside(around.beside(rim)) & ~around.beside(gaps)
            if rim.any() and further.any() and np.quantile(depths[rim], 0.9) < DEEP * deepest:
                usual.append(member)
                shallow.append(np.median(depths[rim]))
                inner.append(np.median(depths[further]))
        if 2 * len(usual) > len(holed) and np.median(shallow) < min(
            SHALLOW * deepest, 0.8 * np.median(inner)
        ):
            yield bed, [member for member in sound if member in usual or member not in holed]


def with_dry_nodes(fields: Sequence[Field], beds: Beds, sound: np.ndarray) -> list[Field]:
    """Nodes that are missing because they are dry get no depth. Other holes stay, and fail the member."""
    suspects = [
        f for f in fields if np.isnan(f.extremes[sound]).any() or f.extremes[sound].min() <= -min(MARKERS)
    ]
    gaps = {field: _gaps_in(field) for field in suspects}
    filled: dict[Field, Field] = {}
    # Levels come first: a speed falls to zero at the shore too, and would not keep them above the bed.
    for below, (level, (missing, _)) in product((beds, None), gaps.items()):
        alive = sound[[not missing[member].all() for member in sound]]
        if level in filled or level.component or not alive.size or not varies(missing, alive):
            continue
        for bed, members in _shores(level, missing, below, alive):
            failed = np.setdiff1d(np.arange(len(missing)), members)
            for field, (own, mark) in gaps.items():
                if field.site is level.site and all(np.array_equal(own[m], missing[m]) for m in members):
                    said = f"{field.name} is missing where {level.name} falls to {bed.name}"
                    form = Form(said, 0 * bed.values, field.limits, dry_with=level.name, dry_mark=mark)
                    filled[field] = (
                        _above(field, bed.values, np.array(members), form)
                        if field is level
                        else replace(
                            field,
                            values=mapped(partial(form.analysed, base=form.base), field.values),
                            form=form,
                        )
                    )
                    for member in failed:
                        filled[field].values[member] = np.where(
                            own[member], np.nan, filled[field].values[member]
                        )
            break
    return [filled.get(field, field) for field in fields]
