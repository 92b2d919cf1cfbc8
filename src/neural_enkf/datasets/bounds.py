"""What an analysis must keep, whichever method made it: signs, declared ranges, still air and dry beds."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from neural_enkf.datasets.state import State

DEPTH_NAME = re.compile(r"(?i)h|d|.*depth|height|rho|dens.*")
# A change below this share of a field's range is the method's noise, where all members agreed.
WARP_NOISE, OTHER_NOISE = 1e-3, 1e-2


class Bounds:
    """`named` says of each field whether the user called it positive, and is None if they said nothing."""

    def __init__(self, state: State, named: Sequence[bool] | None) -> None:
        self.state = state
        self.low, self.high = state.values.min(axis=(0, 2)), state.values.max(axis=(0, 2))
        self.never_negative = self.low >= 0 if named is None else np.array(named, bool)
        self.positive = self.never_negative & (self.low > 0)

    def impose(self, analysis: np.ndarray, warped: bool, warn: Callable[[str], None]) -> None:
        """In place."""
        noise = (WARP_NOISE if warped else OTHER_NOISE) * (self.high - self.low)
        for index, field in enumerate(self.state.fields):
            old, new = self.state.values[:, index], analysis[:, index]
            if not self.state.varies[index]:
                new[...] = old
                continue
            if self.positive[index] and (fallen := new <= 1e-30 * self.low[index]).any():
                warn(
                    f"this method does not keep {field.name} positive: it fell to {new.min():.3g}, and "
                    f"{fallen.sum():,} values were raised to the forecast's lowest"
                )
                new[fallen] = self.low[index]
            elif self.never_negative[index] and not self.positive[index]:
                ghosts = (new < noise[index]) & ((new < 0.5 * old) | (new > 2 * old))
                new[ghosts] = 0
            if np.isfinite(field.limits).any():
                np.clip(new, *field.limits, out=new)
        self._keep_still(analysis, noise)
        self._keep_dry(analysis)

    def _keep_still(self, analysis: np.ndarray, noise: np.ndarray) -> None:
        """Where all members agreed and no front has come, they still agree."""
        old = self.state.values
        agreed = np.array([(old[:, index] == old[0, index]).all(axis=0) for index in range(len(noise))])
        for before, after in zip(old, analysis, strict=True) if agreed.any() else ():
            calm = (~agreed | (np.abs(after - before) <= noise[:, None])).all(axis=0)
            np.copyto(after, before, where=agreed & calm)

    def _keep_dry(self, analysis: np.ndarray) -> None:
        """A field that vanishes with the depth, as a discharge does, keeps its range of ratios to it."""
        old, moving = self.state.values, np.flatnonzero(self.state.varies).tolist()
        depths = [i for i in moving if self.never_negative[i] and self.low[i] == 0]

        def carried_by(depth: int) -> list[int]:
            dry = old[:, depth] == 0
            return [index for index in moving if index != depth and not old[:, index][dry].any()]

        def likeness(depth: int) -> tuple[int, bool, float]:
            wet = old[:, depth][old[:, depth] > 0]
            named = bool(DEPTH_NAME.fullmatch(self.state.fields[depth].name))
            return wet.size, named, float(np.quantile(wet, 0.1) / wet.max())

        # The depth is wet wherever anything is, which no velocity beside a pressure is.
        if not depths or (self.positive[moving].any() and not any(likeness(depth)[1] for depth in depths)):
            return
        depth = max(depths, key=lambda index: (likeness(index)[1], *likeness(index)))
        wet = old[:, depth] > 0
        for index in carried_by(depth):
            ratios = old[:, index][wet] / old[:, depth][wet]
            low, high = ratios.min(), ratios.max()
            # Room for a flow that is faster than any member's.
            room = 0.5 * (high - low) + 0.1 * max(abs(low), abs(high))
            new, thin = analysis[:, index], analysis[:, depth] < 0.1 * self.high[depth]
            low, high = (
                np.where(thin, end, end + more) * analysis[:, depth]
                for end, more in ((min(low, 0), -room), (max(high, 0), room))
            )
            np.clip(new, low, high, out=new)
