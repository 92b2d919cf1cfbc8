"""A level that rests on a bed is analysed as its height above that, so that dry land stays where it is."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from neural_enkf.ensembles.datasets.fields import Field
from neural_enkf.ensembles.datasets.forms import MISSING, Form
from neural_enkf.ensembles.datasets.layout import Site
from neural_enkf.ensembles.datasets.neighbourhood import Neighbourhood
from neural_enkf.ensembles.datasets.shared import SharedField
from neural_enkf.ensembles.datasets.stacking import MARKERS, is_marker
from neural_enkf.ensembles.ensemble import varies
from neural_enkf.ensembles.laws.orderings import NEAR, holds, over, slack, touches, with_either_sign
from neural_enkf.ensembles.streaming.arrays import ends, in_all_members, map_members

SHALLOW = 0.2  # of the greatest depth: the usual depth beside a shore is less
DEEP = 0.6  # of the greatest depth: a gap with this beside it is a hole, and not dry land
MOST_OF_THE_RIM = 0.9  # the quantile of the depths beside a gap that is compared with DEEP
SHOALING = 0.8  # the depth beside a shore is at most this share of that two nodes further out
FEWEST_FOR_A_DEPTH = 4  # members, before a field with gaps and no bed is taken for a depth
MARK_DISTANCE = 2  # ranges of the other values, by which a mark of missing values lies below them

SharedFields = Callable[
    [Site], list[SharedField]
]  # gives the fields of a site that all members have in common


class _Gaps(NamedTuple):
    """Where a field has no value."""

    missing: np.ndarray  # (member, node)
    mark: float  # the number that stands there, if no attribute declares it; otherwise MISSING


class _Shore(NamedTuple):
    """A bed on which a field runs out beside its gaps."""

    bed: SharedField
    members: list[int]  # those in which it does, and those with no gaps


def above_its_bed(field: Field, shared: SharedFields, sound: np.ndarray) -> Field:
    """Return a field as its height above a bed, or as it is if it has none.

    A bed is a shared field that the field is never below, and that it equals in places.

    Args:
        field: The field, which may be a water level.
        shared: Gives the candidates for the bed.
        sound: The members that have not failed.
    """
    if field.form:
        return field
    for bed in with_either_sign(shared(field.site), field):
        if not holds(over(field, bed.values), sound):
            continue
        shallowest, deepest = ends(field.values[member] - bed.values for member in sound)
        # Some solvers keep a film of water on dry land.
        film = shallowest if shallowest > np.nanmax(slack(bed.values)) else 0.0
        floor = bed.values + film
        bedless = np.isnan(bed.values)
        if any(not np.isnan(field.values[member, bedless]).all() for member in sound):
            continue
        if film < NEAR * deepest and touches(over(field, floor), sound, share=0):
            description = f"{field.name} >= {bed.name}"
            if film:
                description += f" + {film:.3g}"
            return _as_depth(field, floor, sound, Form(description, floor))
    return field


def rests_on_a_bed(field: Field) -> bool:
    """Return whether a field has the form that `above_its_bed` gives."""
    return bool(field.form and field.form.is_depth and not field.form.dry_with)


def _as_depth(field: Field, bed: np.ndarray, sound: np.ndarray, form: Form) -> Field:
    """Return a level as its height above the bed.

    Far below the surface the bed is left out, or its hills would move with the waves.
    """
    levels = field.values[sound]
    low, high = ends(level[(level > bed + slack(bed)) & (level != form.dry_mark)] for level in levels)
    lowest, _ = ends(level[level != form.dry_mark] for level in levels)
    below_the_waves = min(2 * low - high, lowest)
    base = np.maximum(bed, below_the_waves)
    form = replace(form, base=base, limits=field.limits, is_depth=True)
    depths = map_members(lambda level: np.maximum(form.analysed(level, base), 0), field.values)
    return replace(field, values=depths, limits=(-np.inf, np.inf), form=form)


def with_dry_nodes(fields: Sequence[Field], shared: SharedFields, sound: np.ndarray) -> list[Field]:
    """Return the fields, with a depth of zero at the nodes that are missing because they are dry.

    Other holes stay, and fail their member.

    Args:
        fields: The forecast's fields.
        shared: Gives the candidates for the bed.
        sound: The members that have not failed so far.
    """
    gaps = {field: _gaps_in(field) for field in fields if _may_have_gaps(field, sound)}
    filled: dict[Field, Field] = {}
    # Levels come first: a speed falls to zero at the shore too, and would not keep them above the bed.
    for beds in (shared, None):
        for level, (missing, _) in gaps.items():
            if level in filled or level.component:
                continue
            alive = sound[[not missing[member].all() for member in sound]]
            if not alive.size or not varies(missing, alive):
                continue
            shore = _find_shore(level, missing, beds, alive)
            if shore is None:
                continue
            for field, field_gaps in gaps.items():
                if field.site is level.site and _are_equal(field_gaps.missing, missing, shore.members):
                    filled[field] = _filled(field, field_gaps, level, shore)
    return [filled.get(field, field) for field in fields]


def _may_have_gaps(field: Field, sound: np.ndarray) -> bool:
    extremes = field.extremes[sound]
    return bool(np.isnan(extremes).any() or extremes.min() <= -min(MARKERS))


def _gaps_in(field: Field) -> _Gaps:
    mark = field.range[0]
    if field.size >= min(MARKERS) and is_marker(np.array(mark)):
        low, high = ends(values[values > mark] for values in field.values)
        if mark < low - MARK_DISTANCE * (high - low):
            return _Gaps(map_members(lambda values: np.isnan(values) | (values == mark), field.values), mark)
    return _Gaps(map_members(np.isnan, field.values), MISSING)


def _are_equal(first: np.ndarray, second: np.ndarray, members: list[int]) -> bool:
    return all(np.array_equal(first[member], second[member]) for member in members)


def _find_shore(
    field: Field, missing: np.ndarray, shared: SharedFields | None, sound: np.ndarray
) -> _Shore | None:
    """Return the first bed on which the field runs out beside its gaps, in most members that have any.

    With no `shared` fields, the field is tried as a depth, whose bed is zero.
    """
    around = Neighbourhood(field.site)
    solid = in_all_members(missing[sound])
    with_gaps = [member for member in sound if (missing[member] & ~solid).any()]
    beds: Iterable[SharedField] = []
    if shared:
        beds = with_either_sign(shared(field.site), field)
    elif sound.size >= FEWEST_FOR_A_DEPTH and 2 * len(with_gaps) >= sound.size:
        beds = [SharedField("0", np.zeros(missing.shape[1]), "")]

    def depths_of(member: int, bed: SharedField) -> np.ndarray:
        return np.where(missing[member], np.nan, field.values[member] - bed.values)

    for bed in beds:
        if any((depths_of(member, bed) < -slack(bed.values)).any() for member in sound):
            continue
        _, deepest = ends(depths_of(member, bed) for member in sound)
        if np.isnan(deepest):
            continue

        with_shore = []
        rim_depths = []
        outer_depths = []
        for member in with_gaps:
            gaps = missing[member]
            depths = depths_of(member, bed)
            rim = around.beside(gaps & ~solid) & ~gaps
            further_out = around.beside(around.beside(rim)) & ~around.beside(gaps)
            if not rim.any() or not further_out.any():
                continue
            if np.quantile(depths[rim], MOST_OF_THE_RIM) < DEEP * deepest:
                with_shore.append(member)
                rim_depths.append(np.median(depths[rim]))
                outer_depths.append(np.median(depths[further_out]))

        if 2 * len(with_shore) <= len(with_gaps):
            continue
        if np.median(rim_depths) < min(SHALLOW * deepest, SHOALING * np.median(outer_depths)):
            return _Shore(
                bed, [member for member in sound if member in with_shore or member not in with_gaps]
            )
    return None


def _filled(field: Field, gaps: _Gaps, level: Field, shore: _Shore) -> Field:
    """Return a field that is missing where the level is dry, with zeros there."""
    description = f"{field.name} is missing where {level.name} falls to {shore.bed.name}"
    form = Form(description, 0 * shore.bed.values, field.limits, dry_with=level.name, dry_mark=gaps.mark)
    if field is level:
        filled = _as_depth(field, shore.bed.values, np.array(shore.members), form)
    else:
        values = map_members(partial(form.analysed, base=form.base), field.values)
        filled = replace(field, values=values, form=form)

    # The other members' gaps are holes, which must still fail them.
    for member in np.setdiff1d(np.arange(len(gaps.missing)), shore.members):
        filled.values[member] = np.where(gaps.missing[member], np.nan, filled.values[member])
    return filled
