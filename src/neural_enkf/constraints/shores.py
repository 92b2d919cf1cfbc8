"""A level that rests on a bed is analysed as its height above that, so that dry land stays where it is."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from neural_enkf.constraints.orderings import NEAR, signed, slack, touches
from neural_enkf.datasets.fields import Field
from neural_enkf.datasets.forms import MISSING, Form
from neural_enkf.datasets.layout import Site
from neural_enkf.datasets.neighbourhood import Neighbourhood
from neural_enkf.datasets.shared import Shared
from neural_enkf.datasets.state import MARKERS, is_marker

SHALLOW, DEEP = 0.2, 0.6  # of the greatest depth: beside most of a shore, and beside a hole that is none
Beds = Callable[[Site], list[Shared]]


def _above(field: Field, bed: np.ndarray, sound: np.ndarray, form: Form) -> Field:
    """Far below the surface the bed is left out, or its hills would move with the waves."""
    values = np.where(field.values == form.dry_mark, np.nan, field.values)
    wet = values[sound][values[sound] > bed + slack(bed)]
    base = np.maximum(bed, min(2 * wet.min() - wet.max(), np.nanmin(values[sound])))
    form = replace(form, base=base, limits=field.limits, is_depth=True)
    values = np.maximum(form.analysed(field.values, base), 0)
    return replace(field, values=values, limits=(-np.inf, np.inf), form=form)


def above_its_bed(field: Field, beds: Beds, sound: np.ndarray) -> Field:
    """If it is never below a field that the members share, and equal to it in places."""
    for bed in signed(beds(field.site), field) if not field.form else ():
        if (field.values[sound[0]] < bed.values - slack(bed.values)).any():
            continue
        gaps = field.values[sound] - bed.values
        film = max(0.0, float(np.nanmin(gaps)))  # some solvers keep one on dry land
        floor = bed.values + (film := film * (film > np.nanmax(slack(bed.values))))
        is_below = (gaps < -slack(bed.values)).any() or (
            np.isnan(gaps) & ~np.isnan(field.values[sound])
        ).any()
        if not is_below and film < NEAR * np.nanmax(gaps) and touches(field.values[sound], floor, 0):
            said = f"{field.name} >= {bed.name}" + f" + {film:.3g}" * bool(film)
            return _above(field, floor, sound, Form(said, floor))
    return field


def _gaps_in(field: Field) -> tuple[np.ndarray, float]:
    """Where values are missing, and the number that marks those if no attribute does."""
    missing = np.isnan(field.values)
    if field.size >= min(MARKERS) and is_marker(np.array(mark := np.fmin.reduce(field.values, axis=None))):
        rest = field.values[field.values > mark]
        if rest.size and mark < rest.min() - 2 * np.ptp(rest):
            return missing | (field.values == mark), float(mark)
    return missing, MISSING


def _shores(
    field: Field, missing: np.ndarray, beds: Beds | None, sound: np.ndarray
) -> Iterator[tuple[Shared, list[int]]]:
    """Each bed that the field runs out on beside its gaps, with the members in which it does.

    With no `beds`, it is tried as a depth.
    """
    around, own = Neighbourhood(field.site), missing[sound] & ~missing[sound].all(axis=0)
    holed = [member for member, gaps in zip(sound, own, strict=True) if gaps.any()]
    zero = [Shared("0", np.zeros(missing.shape[1]), "")] * (2 * len(holed) >= sound.size > 3)
    for bed in signed(beds(field.site), field) if beds else zero:
        depths = np.where(missing, np.nan, field.values - bed.values)
        if (depths[sound] < -slack(bed.values)).any() or np.isnan(
            deepest := np.fmax.reduce(depths[sound], None)
        ):
            continue
        usual, shallow, inner = [], [], []
        for member in holed:
            rim = around.beside(missing[member] & ~missing[sound].all(axis=0)) & ~missing[member]
            further = around.beside(around.beside(rim)) & ~around.beside(missing[member])
            if rim.any() and further.any() and np.quantile(depths[member, rim], 0.9) < DEEP * deepest:
                usual.append(member)
                shallow.append(np.median(depths[member, rim]))
                inner.append(np.median(depths[member, further]))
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
        alive = sound[~missing[sound].all(axis=1)]
        if level in filled or level.component or (missing[alive] == missing[alive[:1]]).all():
            continue
        for bed, members in _shores(level, missing, below, alive):
            failed = np.setdiff1d(np.arange(len(missing)), members)
            for field, (own, mark) in gaps.items():
                if field.site is level.site and np.array_equal(own[members], missing[members]):
                    said = f"{field.name} is missing where {level.name} falls to {bed.name}"
                    form = Form(said, 0 * bed.values, field.limits, dry_with=level.name, dry_mark=mark)
                    filled[field] = (
                        _above(field, bed.values, np.array(members), form)
                        if field is level
                        else replace(field, values=form.analysed(field.values, form.base), form=form)
                    )
                    filled[field].values[failed] = np.where(own[failed], np.nan, filled[field].values[failed])
            break
    return [filled.get(field, field) for field in fields]
