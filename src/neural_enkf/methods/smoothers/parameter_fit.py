"""Fit the parameters to the whole record, in passes. A step that makes things worse is taken back."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from neural_enkf.methods.smoothers.passes import Passes
from neural_enkf.methods.smoothers.protocol import Pass

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Damping:
    """Takes a step toward new coordinates, and a shorter one if that goes wrong.

    Attributes:
        shares: If the whole step goes wrong, the mean moves by these shares of it in turn. The members then
            go half of the way to their new places around the mean.
        longest: For that, the whole step counts as no longer than this, in the prior's spreads.
        most_lost: A pass may lose one member, or this share of them if that is more.
    """

    shares: tuple[float, ...] = (0.5, 0.15)
    longest: float = 3.0
    most_lost: float = 0.1

    def step(
        self, passes: Passes, wanted: np.ndarray, is_worse: Callable[[Pass, Pass], bool], reserve: int = 0
    ) -> float:
        """Move the last pass's members toward the `wanted` coordinates. Return the share taken, or 0.

        Args:
            passes: Their last pass stays if no step succeeds.
            wanted: The coordinates (member, coordinate).
            is_worse: Says whether the first of two passes is worse than the second.
            reserve: So many passes of the budget are left for later.
        """
        old = passes.last
        for share, coordinates in self._steps(passes.coordinates(old), wanted):
            if passes.passes_left < 1 + reserve:
                break
            if not passes.try_rerun(coordinates):
                continue
            lost = old.numbers.size - passes.last.numbers.size
            if lost > max(1, self.most_lost * old.numbers.size):
                cause = f"it has lost {lost} members"
            elif not np.ptp(passes.last.scores, axis=0).all():
                cause = "all members have the same value of a parameter"
            elif is_worse(passes.last, old):
                cause = "it is worse than the one before"
            else:
                return share
            log.info("pass %d is taken back, as %s", passes.count, cause)
            passes.take_back()
        return 0.0

    def _steps(self, start: np.ndarray, wanted: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
        yield 1.0, wanted
        centre = start.mean(axis=0)
        move = wanted.mean(axis=0) - centre
        move *= self.longest / max(self.longest, np.abs(move).max())
        halfway = (start + wanted) / 2
        for share in self.shares:
            yield share, centre + share * move + halfway - halfway.mean(axis=0)


@dataclass(frozen=True)
class ParameterFit:
    """Repeats the update of `regression`, with a pass after each. A pass that goes wrong is taken back.

    Attributes:
        damping: It shortens a step that goes wrong.
        usual_passes: From so many passes on, the fit ends once it explains the readings or stops improving.
        most_passes: It ends after so many that were not taken back.
        least_gain: The misfit must fall to this share in two passes for another to be worth its cost.
        settled: It ends if another pass would move or narrow the members by less, in their spreads.
        most_growth: A pass is worse if the sensors' squared misfits grow by more than this factor.
        most_straying: It is also worse if they do not fall, while the squared distance from the prior's mean
            grows by more than this, in the prior's spreads.
    """

    damping: Damping = field(default_factory=Damping)
    usual_passes: int = 5
    most_passes: int = 12
    least_gain: float = 0.7
    settled: float = 0.25
    most_growth: float = 1.5
    most_straying: float = 9.0

    def run(self, passes: Passes) -> bool:
        """Fit the parameters, and return whether the fit has come to rest."""

        def is_worse(new: Pass, old: Pass) -> bool:
            # A geometric mean, so that one broken sensor does not decide.
            ratios = (1 + passes.fit(new).sensor_misfits) / (1 + passes.fit(old).sensor_misfits)
            growth = np.exp(np.nanmean(np.log(ratios)))
            straying = _squared_distance(passes.coordinates(new)) - _squared_distance(passes.coordinates(old))
            return bool(growth > self.most_growth or (growth > 0.99 and straying > self.most_straying))

        misfits = []
        while True:
            fit = passes.last_fit
            misfits.append(fit.member_error)
            old = passes.coordinates(passes.last)
            new = fit.updated(old)
            if passes.last is not passes.first and _move_in_spreads(old, new) < self.settled:
                return True
            if len(misfits) >= self.usual_passes:
                has_stalled = misfits[-1] > self.least_gain * min(misfits[:-2], default=np.inf)
                if has_stalled or fit.is_explained():
                    return True
            if len(misfits) >= self.most_passes or not self.damping.step(passes, new, is_worse):
                return passes.last_fit.is_explained()


def _squared_distance(coordinates: np.ndarray) -> float:
    return float(np.sum(coordinates.mean(axis=0) ** 2))


def _move_in_spreads(old: np.ndarray, new: np.ndarray) -> float:
    """Return the root-mean-square move of the members' coordinates, in units of the new ones' spread."""
    members, size = new.shape
    moves = np.linalg.lstsq((new - new.mean(axis=0)).T, (new - old).T, rcond=1e-10)[0]
    return float(np.sqrt(np.sum(moves**2) / members * (members - 1) / size))
