"""Our smoother: passes from the parameters while those explain the readings, and then window by window."""

import logging
import math
from dataclasses import dataclass, field

import numpy as np

from neural_enkf.methods.smoothers.passes import Passes
from neural_enkf.methods.smoothers.protocol import Simulator
from neural_enkf.methods.smoothers.regression import Regression
from neural_enkf.methods.smoothers.trace_fit import FitCriteria
from neural_enkf.methods.smoothers.windows import WindowUpdates
from neural_enkf.sensors.faults import faulty_readings

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Smoother:
    """Follows whole traces, with a model that may be wrong. docs/traces.md describes it for users.

    1. Fit the parameters to all readings, in repeated passes.
    2. If the members then explain the readings in every window, stop: the model is taken to be right.
    3. Otherwise fit the parameters afresh, to the first windows alone.
    4. Take each later window by `window_updates`, which add model error and update the members' states.

    Attributes:
        window_updates: The updates of step 4.
        regression: The update from traces, of the parameters and of the states.
        criteria: When the members count as explaining the readings.
        usual_passes: From so many passes on, a fit ends once it explains the readings or stops improving.
        most_passes: A fit ends after so many passes.
        least_gain: The misfit must fall to this share in two passes for another to be worth its cost.
        settled: A fit ends if another pass would move or narrow the members by less, in their spreads.
        most_tests: If there are more windows, step 2 tests several together. Of hundreds of short ones,
            some would fail by chance.
        fewest_window_runs: Step 4 is taken only if the budget lets each window be run so many times.
        discrepancy_passes: The passes of step 3 that allow for the misfit of step 1, if even the first
            windows are not explained.
        first_windows_share: Step 3 takes enough windows to gain this share of what all windows say about
            the parameters.
        faulty_sensor_share: A sensor is at fault if it is explained in less than this share of the windows,
            while two or more others are explained in all.
    """

    window_updates: WindowUpdates
    regression: Regression = field(default_factory=Regression)
    criteria: FitCriteria = field(default_factory=FitCriteria)
    usual_passes: int = 5
    most_passes: int = 12
    least_gain: float = 0.7
    settled: float = 0.25
    most_tests: int = 40
    fewest_window_runs: int = 2
    discrepancy_passes: int = 2
    first_windows_share: float = 0.5
    faulty_sensor_share: float = 0.5

    def smooth(self, simulator: Simulator, seed: int = 0) -> None:
        """Use the readings. The simulator's last pass, and any windows after it, are the result.

        Args:
            simulator: It runs the members.
            seed: Seeds the model error.
        """
        passes = Passes(simulator, self.criteria, self.regression)
        record = passes.record
        passes.leave_out(
            faulty_readings(record.readings, passes.first.predicted, record.sensor_names, log.warning)
        )
        passes.require_readings()
        passes.tell()
        self._fit_parameters(passes, record.used_windows)

        explained = 0 if self.window_updates.given_error else self._count_explained_windows(passes)
        if explained == record.used_windows:
            log.info("the parameters explain the readings, so no model error is added")
            return
        first_windows = self._first_windows(passes, explained)
        if first_windows == record.used_windows:  # the record has only one
            _warn_of_narrow_spread(passes, "a shorter observations.interval would let it add some")
            return
        if simulator.windows_left < self.fewest_window_runs * record.used_windows:
            _warn_of_narrow_spread(passes, "raise most_runs")
            return

        cause = "do not explain the readings"
        if self.window_updates.given_error:
            cause = "are fitted up to then, as model_error is given"
        log.info(
            "the parameters %s; after %g, it goes on window by window", cause, record.borders[first_windows]
        )
        self._fit_first_windows(passes, first_windows)
        self.window_updates.run(passes, seed)

    def _fit_parameters(self, passes: Passes, windows: int, reserve: int = 0) -> None:
        """Run passes through the first `windows`, and leave `reserve` windows of the budget."""
        misfits = [passes.last_fit.member_error]
        while passes.simulator.windows_left >= windows + reserve and len(misfits) < self.most_passes:
            old = passes.coordinates(passes.last)
            new = passes.fit(passes.last, windows).updated(old)
            if passes.count > 1 and _move_in_spreads(old, new) < self.settled:
                return
            if len(misfits) >= self.usual_passes:
                has_stalled = misfits[-1] > self.least_gain * min(misfits[:-2], default=np.inf)
                if has_stalled or passes.last_fit.is_explained():
                    return
            passes.rerun(new, windows)
            misfits.append(passes.last_fit.member_error)

    def _fit_first_windows(self, passes: Passes, windows: int) -> None:
        """Fit the parameters again from the prior, so that no forecast has seen a later reading."""
        discrepancy_std = passes.last_fit.discrepancy_std()
        prior = passes.coordinates(passes.first)
        is_alive = np.isin(passes.first.numbers, passes.last.numbers)
        posterior = passes.fit(passes.first, windows).posterior(prior)
        passes.rerun(posterior.members(prior[is_alive]), windows)
        reserve = self.fewest_window_runs * (passes.record.used_windows - windows)
        self._fit_parameters(passes, windows, reserve)
        if passes.last_fit.is_explained():
            return
        # A wrong model fits a short record with wrong parameters, so allow for the whole record's misfit.
        for _ in range(self.discrepancy_passes):
            if passes.simulator.windows_left >= windows + reserve:
                fit = passes.last_fit.with_discrepancy(discrepancy_std)
                passes.rerun(fit.updated(passes.coordinates(passes.last)), windows)

    def _count_explained_windows(self, passes: Passes) -> int:
        """Count the windows, from the first on, in which the members explain the readings."""
        fit = passes.last_fit
        windows = passes.last.windows
        together = math.ceil(windows / self.most_tests)
        firsts = range(1, windows + 1, together)
        spans = [passes.record.span(first, min(first + together - 1, windows)) for first in firsts]
        if self._has_one_faulty_sensor(passes, spans):
            return windows
        for first, span in zip(firsts, spans, strict=True):
            if not fit.is_explained(span):
                return first - 1
        return windows

    def _has_one_faulty_sensor(self, passes: Passes, spans: list[slice]) -> bool:
        """Look for a sensor that all along disagrees with two or more that agree, and warn of it."""
        fit = passes.last_fit
        working = np.flatnonzero(fit.present.any(axis=1))
        if working.size < 3:
            return False
        for sensor in working.tolist():
            is_suspect = np.arange(len(fit.present)) == sensor
            explained_share = np.mean([fit.is_explained(span, is_suspect) for span in spans])
            if explained_share >= self.faulty_sensor_share:
                continue
            if all(fit.is_explained(span, ~is_suspect) for span in spans):
                log.warning(
                    "the sensor %s disagrees with the others, and counts little; "
                    "check its place, unit and sigma",
                    passes.record.sensor_names[sensor],
                )
                return True
        return False

    def _first_windows(self, passes: Passes, explained: int) -> int:
        """Count the windows of step 3: those that are explained, and enough to find the parameters."""
        coordinates = passes.coordinates(passes.last)

        def posterior_variance(windows: int) -> float:
            return float(np.sum(passes.fit(passes.last, windows).posterior(coordinates).root ** 2))

        prior_variance = coordinates.shape[1]
        least_variance = posterior_variance(passes.record.used_windows)
        enough = least_variance + (1 - self.first_windows_share) * (prior_variance - least_variance)
        most = max(1, passes.record.used_windows - 1)
        for windows in range(max(1, explained), most):
            if posterior_variance(windows) <= enough:
                return windows
        return most


def _move_in_spreads(old: np.ndarray, new: np.ndarray) -> float:
    """Return the root-mean-square move of the members' coordinates, in units of the new ones' spread."""
    members, size = new.shape
    moves = np.linalg.lstsq((new - new.mean(axis=0)).T, (new - old).T, rcond=1e-10)[0]
    return float(np.sqrt(np.sum(moves**2) / members * (members - 1) / size))


def _warn_of_narrow_spread(passes: Passes, advice: str) -> None:
    log.warning(
        "the members still miss the readings by %.3g sigmas, and no model error was added, "
        "so their spread is too small; %s",
        passes.last_fit.misfit_in_sigmas,
        advice,
    )
