"""What an analysis must keep, whichever method made it: signs, declared ranges, still air and dry beds."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from neural_enkf.datasets.state import State
from neural_enkf.filters.ensemble import extremes
from neural_enkf.parallel import column_map

DEPTH_NAME = re.compile(r"(?i)h|d|.*depth|height|rho|dens.*")
# A change below this share of a field's range is the method's noise, where all members agreed.
WARP_NOISE, OTHER_NOISE = 1e-3, 1e-2


class Bounds:
    """`named` says of each field whether the user called it positive, and is None if they said nothing."""

    def __init__(self, state: State, named: Sequence[bool] | None) -> None:
        self.state = state
        self.low, self.high = np.array(extremes(state.values, state.threads), float)
        self.never_negative = self.low >= 0 if named is None else np.array(named, bool)
        self.positive = self.never_negative & (self.low > 0)

    def impose(self, analysis: np.ndarray, warped: bool, warn: Callable[[str], None]) -> None:
        """In place."""
        noise, carried = (WARP_NOISE if warped else OTHER_NOISE) * (self.high - self.low), self._carried()

        def keep(own: slice) -> np.ndarray:
            old, new = self.state.values[:, :, own], analysis[:, :, own]
            falls = [self._keep_sign(i, old[:, i], new[:, i], noise[i]) for i in range(len(noise))]
            _keep_still(old, new, noise.astype(old.dtype))
            for depth, index, low, high in carried:
                self._keep_dry(new[:, index], new[:, depth], self.high[depth], low, high)
            return np.array(falls)

        counts, lowest = np.transpose(column_map(keep, analysis, self.state.threads))
        for index in np.flatnonzero(counts.any(axis=1)):
            warn(
                f"this method does not keep {self.state.fields[index].name} positive: it fell to "
                f"{lowest[index].min():.3g}, and {counts[index].sum():,.0f} values were raised to the "
                "forecast's lowest"
            )

    def _keep_sign(self, index: int, old: np.ndarray, new: np.ndarray, noise: float) -> tuple[int, float]:
        """How many values of a positive field had fallen through zero, and how far."""
        count, lowest, limits = 0, np.inf, self.state.fields[index].limits
        if not self.state.varies[index]:
            new[...] = old
            return count, lowest
        if self.positive[index] and (lowest := new.min()) <= 1e-30 * self.low[index]:
            count = int((fallen := new <= 1e-30 * self.low[index]).sum())
            new[fallen] = self.low[index]
        elif self.never_negative[index] and not self.positive[index]:
            ghosts = (new < noise) & ((new < 0.5 * old) | (new > 2 * old))
            new[ghosts] = 0
        if np.isfinite(limits).any():
            np.clip(new, *limits, out=new)
        return count, lowest

    def _carried(self) -> list[tuple[int, int, float, float]]:
        """The depth, each field that vanishes with it as a discharge does, and its range of ratios to it."""
        old, moving = self.state.values, np.flatnonzero(self.state.varies).tolist()
        depths = [i for i in moving if self.never_negative[i] and self.low[i] == 0]
        named = [i for i in depths if DEPTH_NAME.fullmatch(self.state.fields[i].name)]
        # The depth is wet wherever anything is, which no velocity beside a pressure is.
        if not depths or (self.positive[moving].any() and not named):
            return []

        def likeness(depth: int) -> tuple[int, float]:
            wet = old[:, depth][old[:, depth] > 0]
            return wet.size, float(np.quantile(wet, 0.1) / wet.max())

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
