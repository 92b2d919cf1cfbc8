"""The range that each field keeps, whichever method made the analysis: signs, floors and ceilings."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from neural_enkf.ensembles.datasets.stacking import StackedFields
from neural_enkf.ensembles.ensemble import extremes
from neural_enkf.ensembles.laws.carried import DEPTH_NAME, Carried, carried_by, likeliest_depth
from neural_enkf.ensembles.laws.cell_laws import FEWEST_MEMBERS, ROUNDING
from neural_enkf.ensembles.streaming.arrays import column_map, edited
from neural_enkf.errors import DivergenceError, Warn
from neural_enkf.support.parallel import thread_map

# A change below this share of a field's range is the method's noise, where all members agreed.
WARP_NOISE = 1e-3
OTHER_NOISE = 1e-2  # of the methods that do not warp

FAINT = 1e-6  # of a positive field's highest value: in logarithms, a tail below this would count for most
FALLEN = 1e-30  # of a positive field's lowest value: anything less has fallen through zero
COMPARED_MEMBERS = 4  # whose largest difference shows how far apart the members are
SAME_END = 1e-4  # of that difference: by so little the members' lowest or highest values may differ
CLEARLY_APART = 30  # that difference must be so many times what counts as the same, rounding included
FRACTION_ROUNDING = 10 * ROUNDING  # by which a fraction's ends may miss 0 and 1
FAR = 2.0  # ranges of the forecast: a value that is further beyond it is wild
MOST_MENDED = 0.05  # of a field's values, if they are wild


class GuessedLimit(NamedTuple):
    """A sign, a floor or a ceiling that was guessed from the members.

    Attributes:
        description: The law as the user reads it, such as "p >= 1".
        variable: The field's index in the ensemble.
        value: The limit, in the field's units.
        side: -1 if the field stays above the limit, and 1 if it stays below.
    """

    description: str
    variable: int
    value: float
    side: int


class Bounds:
    """What each field of a forecast may take in the analysis. The arrays have an entry per field.

    Args:
        state: The forecast.
        named_positive: The names of the fields that the user declared never negative.
        guess_signs: Whether every other field that is never negative in the forecast stays so.
        guess_laws: Whether still air stays still, and what vanishes with a depth keeps doing so.
        dropped: The descriptions of the guessed laws that are not to be kept.

    Attributes:
        low: The forecast's lowest value.
        high: Its highest value.
        member_lows: Each member's lowest value, (member, field).
        never_negative: Whether the field stays at or above zero.
        positive: Whether it stays above zero.
        logarithmic: Whether it is positive and has no faint tail, so that its logarithm can be analysed.
        has_guessed_sign: Whether its sign is only a guess, which readings could overrule.
        least: The lowest value that is allowed, which may be -inf.
        most: The highest one, which may be inf.
        shared_ends: The floors and ceilings that `keep_shared_ends` has found.
    """

    def __init__(
        self,
        state: StackedFields,
        named_positive: Collection[str],
        guess_signs: bool,
        guess_laws: bool,
        dropped: Collection[str] = (),
    ) -> None:
        self.state = state
        self._guess_signs = guess_signs
        self._guess_laws = guess_laws
        self._dropped = dropped

        def extremes_of(member: int) -> tuple[np.ndarray, np.ndarray]:
            return extremes(state.values[member : member + 1])

        member_extremes = np.array(thread_map(extremes_of, range(len(state.values)), state.threads), float)
        self.member_lows = member_extremes[:, 0]
        self._member_highs = member_extremes[:, 1]
        self.low = self.member_lows.min(axis=0)
        self.high = self._member_highs.max(axis=0)
        self._usual = np.array([self.low, self.high])  # values far outside of this are wild
        self._declared = np.array([field.limits for field in state.fields]).T  # (end, field)

        self._is_depth = np.array([bool(field.form and field.form.is_depth) for field in state.fields])
        self._sign_is_dropped = np.array([_sign_law(field.name) in dropped for field in state.fields])
        sign_is_given = np.array([field.name in named_positive for field in state.fields]) | self._is_depth
        sign_is_found = (self.low >= 0) & guess_signs & ~self._sign_is_dropped
        self.never_negative = sign_is_given | sign_is_found
        self.has_guessed_sign = sign_is_found & ~sign_is_given & (self._declared[0] < 0) & state.varies
        self.positive = self.never_negative & (self.low > 0)
        self.logarithmic = self.positive & (self.low > FAINT * self.high)

        self.least = np.maximum(self._declared[0], np.where(self.never_negative, 0, -np.inf))
        self.most = self._declared[1].copy()
        self.shared_ends: list[GuessedLimit] = []

    @property
    def guessed_limits(self) -> list[GuessedLimit]:
        """The signs, floors and ceilings that are kept although nobody declared them."""
        signs = []
        for index in np.flatnonzero(self.has_guessed_sign).tolist():
            field = self.state.fields[index]
            if not field.is_angle:
                signs.append(GuessedLimit(_sign_law(field.name), index, 0.0, side=-1))
        return self.shared_ends + signs

    def keep_shared_ends(self, only_fractions: bool) -> None:
        """Keep a lowest or a highest value that every member reaches, such as a volume fraction's 1.

        Args:
            only_fractions: Whether to keep only the ends 0 and 1 of a field that has both. Still air is
                a shared end too, which model error must be free to cross.
        """
        only_fractions = only_fractions or len(self.state.values) < FEWEST_MEMBERS
        for index, field in enumerate(self.state.fields):
            if not self.state.varies[index] or field.form:
                continue
            for end in self._shared_ends_of(index, only_fractions):
                if end.description in self._dropped:
                    continue
                limits = self.least if end.side < 0 else self.most
                limits[index] = end.value
                self.shared_ends.append(end)

    def _shared_ends_of(self, index: int, only_fractions: bool) -> list[GuessedLimit]:
        """Return a field's floor and ceiling, where it has them and they narrow what is allowed already."""
        values = self.state.values
        name = self.state.fields[index].name
        low = self.low[index]
        high = self.high[index]
        apart = max(np.abs(member - values[0, index]).max() for member in values[1:COMPARED_MEMBERS, index])
        rounding = ROUNDING * max(abs(low), abs(high))
        tolerance = SAME_END * apart + rounding
        if not tolerance < apart / CLEARLY_APART:
            return []
        has_floor = np.ptp(self.member_lows[:, index]) <= tolerance
        has_ceiling = np.ptp(self._member_highs[:, index]) <= tolerance
        is_fraction = has_floor and has_ceiling and max(abs(low), abs(high - 1)) < FRACTION_ROUNDING
        if only_fractions and not is_fraction:
            return []

        ends = []
        if has_floor and low > self.least[index] + rounding:
            if abs(low) > rounding:
                ends.append(GuessedLimit(f"{name} >= {low:.5g}", index, low, side=-1))
            elif self._guess_signs:  # a floor of zero is a sign
                ends.append(GuessedLimit(_sign_law(name), index, low, side=-1))
        if has_ceiling and high < self.most[index]:
            shown = high if abs(high) > rounding else 0
            ceiling = min(high, 1) if is_fraction else high
            ends.append(GuessedLimit(f"{name} <= {shown:.4g}", index, ceiling, side=1))
        return ends

    def expect(self, fields: np.ndarray) -> None:
        """Take values like these (member, variable, point) as not wild, though the forecast had none."""
        low, high = extremes(fields, self.state.threads)
        self._usual = np.array([np.minimum(self._usual[0], low), np.maximum(self._usual[1], high)])

    def impose(self, analysis: np.ndarray, warped: bool, warn: Warn) -> None:
        """Bring an analysis within the bounds.

        Args:
            analysis: (member, variable, point), which is changed in place.
            warped: Whether the method warps, and so makes less noise.
            warn: Is told of values that fell through zero, and of wild ones.

        Raises:
            DivergenceError: Too many values are wild.
        """
        noise = (WARP_NOISE if warped else OTHER_NOISE) * (self.high - self.low)
        carried = self._find_carried() if self._guess_laws else []

        def impose_in_piece(points: slice) -> np.ndarray:
            old = self.state.values[:, :, points]
            faults = []
            with edited(analysis, slice(None), slice(None), points) as new:
                for index in range(len(noise)):
                    sign_faults = self._keep_sign(index, old[:, index], new[:, index], noise[index])
                    range_faults = self._keep_range(index, new[:, index])
                    faults.append([*sign_faults, *range_faults])
                if self._guess_laws:
                    _keep_still(old, new, noise.astype(old.dtype))
                for law in carried:
                    law.impose(new)
            return np.array(faults)

        # Each of these is (field, piece).
        fallen, lowest, wild, wildest = np.transpose(
            column_map(impose_in_piece, analysis, self.state.threads)
        )
        for index in np.flatnonzero(fallen.any(axis=1)):
            warn(
                f"this method does not keep {self.state.fields[index].name} positive: it fell to "
                f"{lowest[index].min():.3g}, and {fallen[index].sum():,.0f} values were raised to the "
                "forecast's lowest"
            )
        for index in np.flatnonzero(wild.any(axis=1)):
            name = self.state.fields[index].name
            count = wild[index].sum()
            text = (
                f"{count:,.0f} values of {name} left the forecast's range, which is "
                f"{np.ptp(self._usual[:, index]):.3g} wide, by up to {wildest[index].max():.3g}"
            )
            if count > MOST_MENDED * analysis[:, index].size:
                raise DivergenceError(
                    f"{text}; nothing is written. Check the observations and widen the ensemble, "
                    f"or allow such values with --bounds {name}=LOW:HIGH"
                )
            warn(f"{text}; they were set to its ends")

    def _keep_sign(self, index: int, old: np.ndarray, new: np.ndarray, noise: float) -> tuple[int, float]:
        """Mend a field's sign. Return how many positive values had fallen through zero, and the lowest."""
        count = 0
        lowest = np.inf
        if not self.state.varies[index]:
            new[...] = old
        elif self.logarithmic[index]:
            lowest = new.min()
            threshold = FALLEN * self.low[index]
            if lowest <= threshold:
                fallen = new <= threshold
                count = int(fallen.sum())
                new[fallen] = self.low[index]
        elif self.never_negative[index]:
            # A faint value that is under half or over twice the forecast's is the method's noise.
            is_noise = (new < noise) & ((new < 0.5 * old) | (new > 2 * old))
            replacement = old.min(axis=0) if self.positive[index] else 0
            np.copyto(new, replacement, where=is_noise)
        return count, lowest

    def _keep_range(self, index: int, new: np.ndarray) -> tuple[int, float]:
        """Cut a field off at its limits, and mend its wild values. Return their count, and the furthest.

        On a side with a declared limit, no value is wild.
        """
        if not self.state.varies[index]:
            return 0, 0
        if np.isfinite([self.least[index], self.most[index]]).any():
            np.clip(new, self.least[index], self.most[index], out=new)

        count = 0
        furthest = 0.0
        far = FAR * np.ptp(self._usual[:, index])
        sides = zip(
            (-1, 1), self._usual[:, index], self._declared[:, index], (new.min(), new.max()), strict=True
        )
        for side, usual_end, declared_end, reached in sides:
            distance = side * (reached - usual_end)
            if np.isinf(declared_end) and distance > far:
                wild = side * (new - usual_end) > far
                count += int(wild.sum())
                furthest = max(furthest, distance)
                new[wild] = usual_end
        return count, furthest

    def _find_carried(self) -> list[Carried]:
        """Return the fields that vanish with the depth, if the state has a depth that runs dry."""
        varying = np.flatnonzero(self.state.varies).tolist()
        vanishing = [index for index in varying if self.never_negative[index] and self.low[index] == 0]
        if not vanishing:
            return []
        candidates = [
            index
            for index in vanishing
            if self._is_depth[index] or DEPTH_NAME.fullmatch(self.state.fields[index].name)
        ]
        if not candidates:
            # The depth is wet wherever anything is, which no velocity beside a pressure is.
            if self.positive[varying].any():
                return []
            candidates = vanishing
        depth = likeliest_depth(self.state.values, candidates, self.high)
        # The forecast's ratios would give a field back the sign that was dropped.
        others = [index for index in varying if index != depth and not self._sign_is_dropped[index]]
        return carried_by(self.state.values, depth, self.high[depth], others)


def _sign_law(name: str) -> str:
    return f"{name} >= 0"


def _keep_still(old: np.ndarray, new: np.ndarray, noise: np.ndarray) -> None:
    """Where all members agreed and no front has come, make them agree again, in place in `new`."""
    agreed = (old == old[0]).all(axis=0)
    if not agreed.any():
        return
    is_noise = np.abs(new - old) <= noise[:, None]
    no_front = (~agreed | is_noise).all(axis=1, keepdims=True)
    np.copyto(new, old, where=agreed & no_front)
