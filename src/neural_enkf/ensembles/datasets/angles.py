"""Fields of directions, whose blend across north would point south.

An angle's *seam* is where its values jump by a full turn, as from 360 to 0. The analysis moves the seam to
a direction in which no member points.
"""

import re
from dataclasses import replace
from functools import reduce

import numpy as np
import xarray as xr

from neural_enkf.ensembles.datasets.fields import Field
from neural_enkf.ensembles.datasets.forms import Form
from neural_enkf.ensembles.streaming.arrays import ends, map_members
from neural_enkf.errors import Warn

DEGREES = 360.0  # in a full turn
TURNS = {r"deg(rees?)?([ _]?(true|T))?|°": DEGREES, r"rad(ians?)?": 2 * np.pi}  # by the units' pattern
TURN_ROUNDING = 1e-6  # of a turn, by which an angle may be out of its range
TURN_DECIMALS = 3  # directions count as one if they agree to this many decimals of a turn
NARROWEST_GAP = 1 / 12  # of a turn; the seam needs so wide a range that no value is in

# A field with no units looks like an angle in degrees if it gets this large, and two members differ by
# nearly a turn at some node.
LEAST_DEGREES = 175
NEARLY_A_TURN = 0.98


def without_seam(field: Field, variable: xr.Variable, sound: np.ndarray, warn: Warn) -> Field:
    """Return an angle that crosses its seam as counted from the middle of its values instead.

    Any other field is returned as it is.

    Args:
        field: The field.
        variable: The Dataset's variable that holds it, whose attributes may say that it is a direction.
        sound: The indices of the sound members.
        warn: Is told of an angle that points every way, and of a field that looks like an angle but has
            no units.
    """
    turn = _declared_turn(field, variable)
    if turn is None:
        _warn_of_undeclared_angle(field, sound, warn)
        return field
    values = field.values[sound]
    low, high = ends(values)
    if not _may_cross_seam(low, high, turn):
        return field

    seam = _seam(low, turn)
    directions = _distinct_directions(values, turn)
    gaps = np.diff(directions, append=directions[0] + turn)  # the last is the one across the seam
    if gaps.max() < NARROWEST_GAP * turn:
        warn(
            f"{field.name} is an angle that points every way, and blends across {seam:.4g} are wrong; "
            "give its sine and cosine as fields, or leave it out with --variables"
        )
        return field
    widest = gaps.argmax()
    if widest == gaps.size - 1:  # the seam is in the best place already
        return field

    opposite_the_gap = directions[widest] + (gaps[widest] + turn) / 2
    middle = np.full(values.shape[1], opposite_the_gap)
    form = Form(f"{field.name} is an angle, and may cross {seam:.4g}", middle, circle=(seam, turn))
    from_middle = map_members(lambda member: form.analysed(member, middle), field.values)
    return replace(field, values=from_middle, limits=(-np.inf, np.inf), form=form)


def _declared_turn(field: Field, variable: xr.Variable) -> float | None:
    """Return a full turn in the field's units, or None if no attribute says that it is an angle."""
    for pattern, turn in TURNS.items():
        if re.fullmatch(pattern, field.units.strip(), re.IGNORECASE):
            return turn
    names = " ".join(str(variable.attrs.get(key, "")) for key in ("standard_name", "long_name"))
    if not field.units and re.search(r"(?i)(to|from)[ _]direction", names):
        return DEGREES
    return None


def _warn_of_undeclared_angle(field: Field, sound: np.ndarray, warn: Warn) -> None:
    """Warn of a field with no units that looks like an angle in degrees, with members across its seam."""
    if field.units or not LEAST_DEGREES < field.size <= DEGREES:
        return
    values = field.values[sound]
    low, high = ends(values)
    if low == 0 or not _may_cross_seam(low, high, DEGREES):
        return
    spreads = reduce(np.maximum, values) - reduce(np.minimum, values)  # per node
    if np.nanmax(spreads) > NEARLY_A_TURN * DEGREES:
        warn(f"{field.name} jumps by 360 between members; if it is an angle, give it the units 'degree'")


def _seam(low: float, turn: float) -> float:
    """Return where the range of an angle with this lowest value starts: at 0, or half a turn below."""
    return 0.0 if low >= 0 else -turn / 2


def _may_cross_seam(low: float, high: float, turn: float) -> bool:
    """Return whether values from `low` to `high` keep to an angle's range, and fill over half of it."""
    seam = _seam(low, turn)
    if low < seam - TURN_ROUNDING * turn or high > seam + turn * (1 + TURN_ROUNDING):
        return False
    return high - low > turn / 2


def _distinct_directions(values: np.ndarray, turn: float) -> np.ndarray:
    """Return the directions that occur among the values (member, node), rounded and rising."""

    def in_turns(member: np.ndarray) -> np.ndarray:
        present = member[~np.isnan(member)]
        return np.unique(np.round(present / turn, TURN_DECIMALS))

    return reduce(np.union1d, map(in_turns, values)) * turn
