"""What an analysis must keep, whichever method made it: signs, ranges, still air and dry beds."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from neural_enkf.ensembles.datasets.stacking import StackedFields
from neural_enkf.ensembles.ensemble import extremes
from neural_enkf.ensembles.laws.cell_laws import FEWEST_MEMBERS, ROUNDING
from neural_enkf.ensembles.streaming.arrays import column_map, edited
from neural_enkf.errors import DivergenceError
from neural_enkf.support.parallel import thread_map

DEPTH_NAME = re.compile(r"(?i)h|d|.*depth|height|rho|dens.*")
# A change below this share of a field's range is the method's noise, where all members agreed.
WARP_NOISE, OTHER_NOISE = 1e-3, 1e-2
FAINT = 1e-6  # of a positive field's highest value: in logarithms, a tail below this would count for most
SAME_END = 1e-4  # of the members' largest difference
FAR = 2.0  # ranges of the forecast, beyond its own
MOST_MENDED = 0.05  # of a field's values, if they are far


class Bounds:
    """`named` says of each field whether the user called it positive, and is None if they said nothing."""

    def __init__(self, state: StackedFields, named: Sequence[bool] | None) -> None:
        self.state, self.named = state, named
        ends = thread_map(
            lambda m: extremes(state.values[m : m + 1]), range(len(state.values)), state.threads
        )
        self._lows, self._highs = np.array(ends, float).swapaxes(0, 1)
        self.low, self.high = self._lows.min(axis=0), self._highs.max(axis=0)
        self.depths = np.array([bool(field.form and field.form.is_depth) for field in state.fields])
        self.never_negative = (self.low >= 0 if named is None else np.array(named, bool)) | self.depths
        self.positive = self.never_negative & (self.low > 0)
        self.logarithmic = self.positive & (self.low > FAINT * self.high)
        self.declared = np.array([field.limits for field in state.fields]).T
        self.least = np.maximum(self.declared[0], np.where(self.never_negative, 0, -np.inf))
        self.most = self.declared[1].copy()
        self.usual, self.said = np.array([self.low, self.high]), list[str]()

    def keep_shared_ends(self, only_fractions: bool) -> None:
        """A lowest or a highest value that every member reaches, as a volume fraction's 1.

        Still air is such an end too, which model error must be free to cross. So it keeps `only_fractions`.
        """
        values = self.state.values
        for index in np.flatnonzero(self.state.varies & [not field.form for field in self.state.fields]):
            name, low, high = self.state.fields[index].name, self.low[index], self.high[index]
            apart = max(np.abs(own - values[0, index]).max() for own in values[1:4, index])
            rounding = ROUNDING * max(abs(low), abs(high))
            has_floor, has_ceiling = (
                np.ptp(ends[:, index]) <= SAME_END * apart + rounding < apart / 30
                for ends in (self._lows, self._highs)
            )
            is_fraction = has_floor and has_ceiling and max(abs(low), abs(high - 1)) < 10 * ROUNDING
            if not is_fraction and (only_fractions or len(values) < FEWEST_MEMBERS):
                continue
            if (
                has_floor
                and low > self.least[index] + rounding
                and (abs(low) > rounding or self.named is None)
            ):
                self.least[index] = low
                self.said.append(f"{name} >= {low * (abs(low) > rounding) + 0:.5g}")
            if has_ceiling and high < self.most[index]:
                self.most[index] = min(high, 1) if is_fraction else high
                self.said.append(f"{name} <= {high * (abs(high) > rounding) + 0:.4g}")

    def expect(self, fields: np.ndarray) -> None:
        """Values like these are not wild, though the forecast had none."""
        low, high = extremes(fields, self.state.threads)
        self.usual = np.array([np.minimum(self.usual[0], low), np.maximum(self.usual[1], high)])

    def impose(self, analysis: np.ndarray, warped: bool, warn: Callable[[str], None]) -> None:
        """In place."""
        noise, carried = (WARP_NOISE if warped else OTHER_NOISE) * (self.high - self.low), self._carried()

        def in_piece(own: slice) -> np.ndarray:
            with edited(analysis, slice(None), slice(None), own) as new:
                return keep(self.state.values[:, :, own], new)

        def keep(old: np.ndarray, new: np.ndarray) -> np.ndarray:
            faults = [
                (*self._keep_sign(i, old[:, i], new[:, i], noise[i]), *self._keep_range(i, new[:, i]))
                for i in range(len(noise))
            ]
            _keep_still(old, new, noise.astype(old.dtype))
            for depth, index, low, high in carried:
                self._keep_dry(new[:, index], new[:, depth], self.high[depth], low, high)
            return np.array(faults)

        fallen, lowest, wild, wildest = np.transpose(column_map(in_piece, analysis, self.state.threads))
        for index in np.flatnonzero(fallen.any(axis=1)):
            warn(
                f"this method does not keep {self.state.fields[index].name} positive: it fell to "
                f"{lowest[index].min():.3g}, and {fallen[index].sum():,.0f} values were raised to the "
                "forecast's lowest"
            )
        for index in np.flatnonzero(wild.any(axis=1)):
            name, count = self.state.fields[index].name, wild[index].sum()
            text = (
                f"{count:,.0f} values of {name} left the forecast's range, which is "
                f"{np.ptp(self.usual[:, index]):.3g} wide, by up to {wildest[index].max():.3g}"
            )
            if count > MOST_MENDED * analysis[:, index].size:
                raise DivergenceError(
                    f"{text}; nothing is written. Check the observations and widen the ensemble, "
                    f"or allow such values with --bounds {name}=LOW:HIGH"
                )
            warn(f"{text}; they were set to its ends")

    def _keep_sign(self, index: int, old: np.ndarray, new: np.ndarray, noise: float) -> tuple[int, float]:
        """How many values of a positive field had fallen through zero, and how far."""
        count, lowest = 0, np.inf
        if not self.state.varies[index]:
            new[...] = old
        elif self.logarithmic[index]:
            if (lowest := new.min()) <= 1e-30 * self.low[index]:
                count = int((fallen := new <= 1e-30 * self.low[index]).sum())
                new[fallen] = self.low[index]
        elif self.never_negative[index]:
            ghosts = (new < noise) & ((new < 0.5 * old) | (new > 2 * old))
            np.copyto(new, old.min(axis=0) if self.positive[index] else 0, where=ghosts)
        return count, lowest

    def _keep_range(self, index: int, new: np.ndarray) -> tuple[int, float]:
        """How many values were far outside the forecast's range, and how far. A declared end allows that."""
        if not self.state.varies[index]:
            return 0, 0
        if np.isfinite([self.least[index], self.most[index]]).any():
            np.clip(new, self.least[index], self.most[index], out=new)
        count, furthest, far = 0, 0.0, FAR * np.ptp(self.usual[:, index])
        for sign, end, limit, reached in zip(
            (-1, 1), self.usual[:, index], self.declared[:, index], (new.min(), new.max()), strict=True
        ):
            if np.isinf(limit) and sign * (reached - end) > far:
                wild = sign * (new - end) > far
                count, furthest = count + int(wild.sum()), max(furthest, sign * (reached - end))
                new[wild] = end
        return count, furthest

    def _carried(self) -> list[tuple[int, int, float, float]]:
        """The depth, each field that vanishes with it as a discharge does, and its range of ratios to it."""
        old, moving = self.state.values, np.flatnonzero(self.state.varies).tolist()
        depths = [i for i in moving if self.never_negative[i] and self.low[i] == 0]
        named = [i for i in depths if self.depths[i] or DEPTH_NAME.fullmatch(self.state.fields[i].name)]
        # The depth is wet wherever anything is, which no velocity beside a pressure is.
        if not depths or (self.positive[moving].any() and not named):
            return []

        def likeness(depth: int) -> tuple[int, float]:
            wet = (own[own > 0] for own in old[:, depth] if own.any())
            counts, shallow = zip(*((own.size, np.quantile(own, 0.1)) for own in wet), strict=True)
            return sum(counts), float(np.median(shallow) / self.high[depth])

        candidates = named or depths
        depth, carried = max(candidates, key=likeness) if len(candidates) > 1 else candidates[0], []
        for index in moving:
            if index != depth and not any(member[index, member[depth] == 0].any() for member in old):
                ends = []
                for member in old:
                    ratios = np.divide(*member[[index, depth]][:, member[depth] > 0], dtype=float)
                    ends += [ratios.min(), ratios.max()] if ratios.size else []
                carried.append((depth, index, min(ends), max(ends)))
        return carried

    @staticmethod
    def _keep_dry(new: np.ndarray, depth: np.ndarray, deepest: float, low: float, high: float) -> None:
        # Room for a flow that is faster than any member's.
        room = (0.5 * (high - low) + 0.1 * max(abs(low), abs(high))) * (depth >= 0.1 * deepest)
        np.clip(new, (min(low, 0) - room) * depth, (max(high, 0) + room) * depth, out=new)


def _keep_still(old: np.ndarray, new: np.ndarray, noise: np.ndarray) -> None:
    """Where all members agreed and no front has come, they still agree."""
    if (agreed := (old == old[0]).all(axis=0)).any():
        calm = (~agreed | (np.abs(new - old) <= noise[:, None])).all(axis=1, keepdims=True)
        np.copyto(new, old, where=agreed & calm)
