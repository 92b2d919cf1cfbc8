"""The smoother's way through a window when the model is wrong."""

import logging
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from neural_enkf.ensembles.ensemble import Ensemble
from neural_enkf.errors import DivergenceError, SolverError
from neural_enkf.methods.context import Context
from neural_enkf.methods.filter import Analysis, Encoder
from neural_enkf.methods.model_error import FoundError, with_model_error
from neural_enkf.methods.settings import ModelError
from neural_enkf.methods.smoothers.passes import Passes
from neural_enkf.methods.smoothers.protocol import Attempt, FollowedTraces, MemberStates, WindowResult
from neural_enkf.methods.smoothers.regression import blends_at, member_coordinates
from neural_enkf.methods.smoothers.trace_fit import TraceFit
from neural_enkf.support.randomness import generator

log = logging.getLogger(__name__)
TINY = 1e-30  # keeps a spread of zero out of a denominator


@dataclass(frozen=True)
class WindowUpdates:
    """Runs the first window from the parameters, and takes each later one in three steps.

    1. Add model error to the members at the window's start, and run the window. Enlarge that error, and
       run again, until the members' spread encloses the readings.
    2. Update the start from the window's readings, and run the window again. Repeat that while it helps.
    3. Add the misfit that no start could remove to the members at the window's end, as model error.

    A model error of *size* 0.01 displaces the fields by about 1% of the domain, and adds smooth noise.
    The parameters stay as they are, unless the user lets them drift.

    Attributes:
        encoder: It blends the members' fields in an update.
        given_error: The user's description of the model error. With it, no size is looked for.
        found_error: The shape of the model error, if the user has given none.
        first_size: The size that is tried first.
        largest_size: No size is larger.
        most_enlargements: How often step 1 may enlarge the error in one window.
        growth_exponent: An enlargement multiplies the size by (squared error / variance) to this power.
        most_growth: That factor is at most this.
        most_updates: How often step 2 may update the start.
        least_gain: The misfit must fall to this share for another update to be tried.
        usual_attempts: How often a window is usually run. It serves only to tell the time left.
        end_variance: Step 3 adds this many times the variance of the misfit that the sensors show.
        memory: The share of the model error's variance that is carried over, whatever the last window says.
        most_variance_ratio: The rest is multiplied by that window's squared error over its variance, up
            to this.
    """

    encoder: Encoder
    given_error: ModelError | None = None
    found_error: FoundError = field(default_factory=FoundError)
    first_size: float = 0.02
    largest_size: float = 0.15
    most_enlargements: int = 2
    growth_exponent: float = 0.75
    most_growth: float = 8
    most_updates: int = 2
    least_gain: float = 0.8
    usual_attempts: int = 3
    end_variance: float = 4.0
    memory: float = 0.5
    most_variance_ratio: float = 4

    def run(self, passes: Passes, last: int, seed: int) -> FollowedTraces:
        """Take the last pass's members through the windows up to `last`. `seed` seeds the model error."""
        return passes.simulator.run_windows(_WindowSteps(self, passes, seed).step, last, self.usual_attempts)


class _Tried(NamedTuple):
    attempt: Attempt
    fit: TraceFit


class _WindowSteps:
    """The steps of `WindowUpdates`, for one run."""

    def __init__(self, settings: WindowUpdates, passes: Passes, seed: int) -> None:
        self.settings = settings
        self.passes = passes
        self.seed = seed
        self.simulator = passes.simulator
        self.used_windows = passes.record.used_windows

    def step(self, window: int, members: MemberStates, size: float) -> WindowResult:
        """Take one window, from the members and the size of the model error at its start."""
        if window == 1:
            return self._first_step(members)
        members = self.simulator.drifted(members, window)
        if window > self.used_windows:
            attempt = self.simulator.advance(self._with_error(members, size, window, "start"), window)
            return WindowResult(attempt, attempt, attempt.members, self._reported(size), size)

        allowed = int(self.simulator.windows_left // (self.used_windows - window + 1))
        tries: list[_Tried] = []
        start, size = self._find_size(window, members, size, allowed, tries)
        disturbed_fit = tries[-1].fit
        best = self._update_start(window, start, allowed, tries)

        analysis = self._with_remaining_misfit(best.attempt.members, best.fit, disturbed_fit, size, window)
        return WindowResult(
            first=tries[0].attempt,
            best=best.attempt,
            analysis=analysis or best.attempt.members,
            model_error=self._reported(size),
            next_model_error=self._next_size(size, disturbed_fit),
            summary=self._summary(tries, best, size),
        )

    def _first_step(self, members: MemberStates) -> WindowResult:
        """The first window starts from the parameters and not from states, so its end is updated instead."""
        attempt = self.simulator.advance(members, 1)
        fit = self.passes.window_fit(attempt, 1)
        analysis = attempt.members
        if not fit.is_explained():
            coordinates = fit.updated(member_coordinates(analysis.numbers.size))
            analysis = self._blended(analysis, blends_at(coordinates), 1, fit)
        return WindowResult(attempt, attempt, analysis, self._reported(0), next_model_error=0)

    def _try(self, window: int, start: MemberStates, tries: list[_Tried]) -> TraceFit:
        """Run the window, add that to the `tries`, and return its fit. A lost member stays lost."""
        if tries:
            start = start.among(tries[-1].attempt.members.numbers)
        attempt = self.simulator.advance(start, window)
        tries.append(_Tried(attempt, self.passes.window_fit(attempt, window)))
        return tries[-1].fit

    def _find_size(
        self, window: int, members: MemberStates, size: float, allowed: int, tries: list[_Tried]
    ) -> tuple[MemberStates, float]:
        """Take step 1, and return the start with its model error, and the size of that."""
        settings = self.settings
        most_tries = min(1 + settings.most_enlargements, allowed - 1)  # one run is kept for an update
        if most_tries < 2 and not size:
            size = settings.first_size  # it could never grow from 0
        while True:
            start = self._with_error(members, size, window, "start")
            fit = self._try(window, start, tries)
            may_grow = not settings.given_error and len(tries) < most_tries and size < settings.largest_size
            if not may_grow or fit.spread_encloses():
                return start, size
            growth = (fit.mean_error / (fit.variance + TINY)) ** settings.growth_exponent
            grown = size * np.clip(growth, 1, settings.most_growth) if size else settings.first_size
            size = min(settings.largest_size, grown)

    def _update_start(self, window: int, start: MemberStates, allowed: int, tries: list[_Tried]) -> _Tried:
        """Take step 2, and return the best try. Each update is of the same prior, with a newer regression."""
        best = tries[-1]
        if best.fit.is_explained():
            return best
        start = start.among(best.attempt.members.numbers)
        coordinates = member_coordinates(start.numbers.size)
        for _ in range(min(self.settings.most_updates, allowed - len(tries))):
            last = tries[-1]
            is_alive = np.isin(start.numbers, last.attempt.members.numbers)
            coordinates[is_alive] = last.fit.updated(coordinates[is_alive])
            try:
                fit = self._try(window, self._blended(start, blends_at(coordinates), window, last.fit), tries)
            except (SolverError, DivergenceError) as error:
                log.warning("cycle %d: an update is given up, and the try before it holds: %s", window, error)
                break
            has_gained = fit.member_error < self.settings.least_gain * best.fit.member_error
            if fit.member_error < best.fit.member_error:
                best = tries[-1]
            if fit.is_explained() or not has_gained:
                break
        return best

    def _with_remaining_misfit(
        self, members: MemberStates, fit: TraceFit, disturbed_fit: TraceFit, size: float, window: int
    ) -> MemberStates | None:
        """Take step 3, and return the new members, or None if there is nothing to add.

        `disturbed_fit` shows how much spread a model error of this `size` makes at the sensors.
        """
        remaining = self.settings.end_variance * (fit.mean_error - fit.variance)
        share = np.sqrt(np.clip(remaining / (disturbed_fit.variance + TINY), 0, 1))
        if self.settings.given_error or share * size == 0:
            return None
        return self._with_error(members, share * size, window, "end")

    def _next_size(self, size: float, disturbed_fit: TraceFit) -> float:
        settings = self.settings
        if disturbed_fit.present.any():
            ratio = min(
                settings.most_variance_ratio, disturbed_fit.mean_error / (disturbed_fit.variance + TINY)
            )
            size = size * np.sqrt(settings.memory + (1 - settings.memory) * ratio)
        return min(size, settings.largest_size)

    def _blended(self, members: MemberStates, blends: np.ndarray, window: int, fit: TraceFit) -> MemberStates:
        def blend(ensemble: Ensemble, _names: list[str], context: Context) -> Analysis:
            return self.settings.encoder.blend(ensemble, blends, context)

        return self.simulator.changed(members, window, blend, cause=fit)

    def _with_error(self, members: MemberStates, size: float, window: int, moment: str) -> MemberStates:
        """Add model error at the `moment` "start" or "end" of a window."""
        given_error = self.settings.given_error
        if not size and not given_error:
            return members

        def disturb(ensemble: Ensemble, names: list[str], context: Context) -> Analysis:
            if given_error:
                return Analysis.of(with_model_error(ensemble, names, given_error, context))
            random = generator(self.seed, f"model error at the {moment}", window)
            return Analysis.of(self.settings.found_error.added_to(ensemble, size, random))

        return self.simulator.changed(members, window, disturb, cause=None)

    def _reported(self, size: float) -> float:
        return np.nan if self.settings.given_error else float(size)

    def _summary(self, tries: list[_Tried], best: _Tried, size: float) -> str:
        if self.settings.given_error:
            error = "the given model error"
        elif size:
            error = f"a model error of {size:.2%}"
        else:
            error = "no model error"
        return (
            f"{len(tries)} runs, with {error}; the members miss the readings by "
            f"{tries[0].fit.misfit_in_sigmas:.3g} sigmas before, and {best.fit.misfit_in_sigmas:.3g} after"
        )
