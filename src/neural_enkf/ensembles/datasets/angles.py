"""Directions, whose blend across north would point south."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import reduce

import numpy as np
import xarray as xr

from neural_enkf.ensembles.datasets.fields import Field
from neural_enkf.ensembles.datasets.forms import Form
from neural_enkf.ensembles.streaming.arrays import ends, mapped

TURNS = {r"deg(rees?)?([ _]?(true|T))?|°": 360.0, r"rad(ians?)?": 2 * np.pi}
WIDE = 1 / 12  # of a turn: a range that no value is in, and where the seam can go


def _turn(field: Field, variable: xr.Variable) -> float | None:
    declared = (
        turn for unit, turn in TURNS.items() if re.fullmatch(unit, field.units.strip(), re.IGNORECASE)
    )
    names = " ".join(str(variable.attrs.get(key, "")) for key in ("standard_name", "long_name"))
    return next(
        declared, 360.0 if not field.units and re.search(r"(?i)(to|from)[ _]direction", names) else None
    )


def without_seam(
    field: Field, variable: xr.Variable, sound: np.ndarray, warn: Callable[[str], None]
) -> Field:
    """An angle that crosses the end of its range, counted from the middle of its values instead."""
    turn = _turn(field, variable)
    if not turn and (field.units or not 175 < field.size <= 360):
        return field
    values, full = field.values[sound], turn or 360.0
    low, high = ends(values)
    lowest = 0.0 if low >= 0 else -full / 2
    if not full / 2 < high - low or low < lowest - 1e-6 * full or high > lowest + full * (1 + 1e-6):
        return field
    if not turn:
        if low != 0 and np.nanmax(reduce(np.maximum, values) - reduce(np.minimum, values)) > 0.98 * full:
            warn(f"{field.name} jumps by 360 between members; if it is an angle, give it the units 'degree'")
        return field
    around = reduce(np.union1d, (np.unique(np.round(own[~np.isnan(own)] / turn, 3)) for own in values)) * turn
    gaps = np.diff(around, append=around[0] + turn)
    if gaps.max() < WIDE * turn:
        warn(
            f"{field.name} is an angle that points every way, and blends across {lowest:.4g} are wrong; "
            "give its sine and cosine as fields, or leave it out with --variables"
        )
    if gaps.max() < WIDE * turn or gaps.argmax() == gaps.size - 1:
        return field
    middle = np.full(values.shape[1], around[gaps.argmax()] + (gaps.max() + turn) / 2)
    form = Form(f"{field.name} is an angle, and may cross {lowest:.4g}", middle, circle=(lowest, turn))
    values = mapped(lambda own: form.analysed(own, middle), field.values)
    return replace(field, values=values, limits=(-np.inf, np.inf), form=form)
