"""The classical fit of a model's parameters, which is what a user would try in place of an ensemble.

With z the parameters' scores, y the readings and h(z) what the sensors read of one run, it minimises

    |(h(z) - y) / sigma|^2 / s^2 + |z|^2.

The last term is the prior. The factor s^2 is the reduced chi-squared, or 1 if that is less. With J the
Jacobian of (h(z) - y) / sigma at the minimum, the covariance of z is the inverse of J'J / s^2 + I.
"""

import logging
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from neural_enkf.errors import InputError, SolverError
from neural_enkf.methods.smoothers.differences import Differences, OutOfRuns, PointModel
from neural_enkf.methods.smoothers.passes import Passes
from neural_enkf.methods.smoothers.protocol import Conclusion, Simulator
from neural_enkf.methods.smoothers.regression import Posterior, Regression
from neural_enkf.methods.smoothers.trace_fit import FitCriteria
from neural_enkf.sensors.traces import FlatReadings
from neural_enkf.support.randomness import generator

log = logging.getLogger(__name__)


class _Fit(NamedTuple):
    """A point that a search has reached.

    Attributes:
        scores: The point (parameter,).
        predicted: What the sensors read there (reading,).
        slopes: The derivatives of that, with the shape (reading, parameter).
        has_converged: Whether the search ended there by itself, and not for lack of runs.
    """

    scores: np.ndarray
    predicted: np.ndarray
    slopes: np.ndarray
    has_converged: bool = False


@dataclass(frozen=True)
class LeastSquares:
    """Fits the parameters with scipy's `least_squares`, and draws the members from the usual covariance.

    1. Search from each of the prior's members that are nearest to the readings.
    2. Refine the best result, with central differences and with the readings' variance scaled by s^2.
    3. Run the members once more, from the Gaussian around that point.

    Attributes:
        starts: The number of searches in step 1.
        fewest_steps: Step 1 makes fewer searches if the budget would not let each take so many steps.
        differences: How the Jacobian is found.
        settled: A search ends with a step that lowers chi-squared by less, in units of the reduced one.
        shortest_step: It also ends when a step this short, relative to the scores, fails to lower it.
    """

    starts: int = 3
    fewest_steps: int = 6
    differences: Differences = field(default_factory=Differences)
    settled: float = 0.5
    shortest_step: float = 1e-4

    def smooth(self, simulator: Simulator, seed: int = 0) -> Conclusion:
        """Fit the parameters. The simulator's last pass is the result.

        Args:
            simulator: It runs the members, and the single points of the searches.
            seed: Seeds the draws of the last pass.
        """
        members, parameters = simulator.prior_scores.shape
        _require_runs(simulator.points_left - members, parameters)
        passes = Passes(simulator, FitCriteria(), Regression())
        passes.require_readings()
        passes.tell()
        prior_fit = passes.fit(passes.first)
        model = PointModel(simulator, prior_fit.present, self.differences)

        readings = prior_fit.readings.flat(prior_fit.interpolation_error)
        misfits = _chi_squared(prior_fit.predicted[:, prior_fit.present], readings)
        nearest = np.argsort(misfits + np.sum(passes.first.scores**2, axis=1))
        fit = self._best_search(model, passes.first.scores[nearest], readings, reserve=members)

        # The prior's fronts were elsewhere, and so were the errors of interpolating between their samples.
        readings = prior_fit.readings.flat(model.interpolation_error(fit.scores))
        model.allow(simulator.points_left - members)
        refined = self._search(model, fit.scores, _with_scaled_sigma(readings, fit), is_central=True)
        has_converged = fit.has_converged or bool(refined and refined.has_converged)
        if not has_converged:
            log.warning("the least-squares fit has not converged within its solver runs; raise most_runs")
        fit = refined or fit
        log.info("the fit's reduced chi-squared is %.3g", _reduced_chi_squared(readings, fit))

        posterior = _posterior(fit, _with_scaled_sigma(readings, fit))
        draws = generator(seed, "least-squares").standard_normal((members, parameters))
        passes.rerun_scores(_members(posterior, draws[passes.first.numbers]))
        return Conclusion(is_settled=has_converged)

    def _best_search(
        self, model: PointModel, points: np.ndarray, readings: FlatReadings, reserve: int
    ) -> _Fit:
        """Search from the first `points` (point, parameter), and leave `reserve` runs of the budget."""
        runs_per_step = points.shape[1] + 1
        affordable = (model.simulator.points_left - reserve) // (self.fewest_steps * runs_per_step)
        searches = int(np.clip(affordable, 1, self.starts))
        fits: list[_Fit] = []
        for start in points:
            # The searches share the runs evenly, and leave the refinement a half share.
            runs_left = model.simulator.points_left - reserve
            share = runs_left / (searches - len(fits) + 0.5)
            model.allow(min(runs_left, max(share, 2 * runs_per_step)))
            fit = self._search(model, start, readings, is_central=False)
            if fit is None:  # the next point takes its place
                continue
            fits.append(fit)
            misfit = np.sqrt(_chi_squared(fit.predicted, readings) / readings.values.size)
            log.info("search %d of %d: it misses the readings by %.3g sigmas", len(fits), searches, misfit)
            if len(fits) == searches:
                break
        if not fits:
            raise SolverError(
                "least squares found no Jacobian at any of its starts, as the model failed around them "
                "or most_runs is too low"
            )
        return min(fits, key=lambda fit: _chi_squared(fit.predicted, readings) + fit.scores @ fit.scores)

    def _search(
        self, model: PointModel, start: np.ndarray, readings: FlatReadings, is_central: bool
    ) -> _Fit | None:
        """Return the last point at which a search has a Jacobian, or None if it got none."""
        reached: list[_Fit] = []

        def residuals(scores: np.ndarray) -> np.ndarray:
            # A run that failed gives NaN, and scipy then tries a shorter step.
            return np.append((model.predicted(scores) - readings.values) / readings.sigma, scores)

        def jacobian(scores: np.ndarray) -> np.ndarray:
            slopes = model.slopes(scores, is_central)
            reached.append(_Fit(scores.copy(), model.predicted(scores), slopes))
            return np.vstack([slopes / readings.sigma[:, None], np.eye(scores.size)])

        with suppress(OutOfRuns):
            if np.isnan(model.predicted(start)).any():
                return None
            relative_gain = self.settled / (readings.values.size + start.size)
            found = least_squares(residuals, start, jacobian, ftol=relative_gain, xtol=self.shortest_step)
            return reached[-1]._replace(has_converged=found.success)
        return reached[-1] if reached else None


def _require_runs(runs: float, parameters: int) -> None:
    """Refuse a budget that does not pay for one step of a search, with a Jacobian before it and after."""
    needed = 2 * (parameters + 1)
    if runs < needed:
        raise InputError(
            f"most_runs: leaves least squares {max(0, runs):.0f} single runs between its two passes, and "
            f"{parameters} parameters need at least {needed}; raise it"
        )


def _chi_squared(predicted: np.ndarray, readings: FlatReadings) -> np.ndarray:
    """Return the sum of the squared errors of `predicted` (..., reading), in sigmas."""
    return np.sum(((predicted - readings.values) / readings.sigma) ** 2, axis=-1)


def _reduced_chi_squared(readings: FlatReadings, fit: _Fit) -> float:
    """Return chi-squared over the degrees of freedom. With no more readings than parameters, return 1."""
    degrees_of_freedom = readings.values.size - fit.scores.size
    if degrees_of_freedom <= 0:
        return 1.0
    return float(_chi_squared(fit.predicted, readings) / degrees_of_freedom)


def _with_scaled_sigma(readings: FlatReadings, fit: _Fit) -> FlatReadings:
    """Return the readings with their variance times the reduced chi-squared, if that is above 1."""
    factor = max(1.0, _reduced_chi_squared(readings, fit))
    return readings._replace(sigma=np.sqrt(factor) * readings.sigma)


def _posterior(fit: _Fit, readings: FlatReadings) -> Posterior:
    """Return the Gaussian around a fit, with the inverse of J'J + I as its covariance."""
    jacobian = fit.slopes / readings.sigma[:, None]
    information, axes = np.linalg.eigh(jacobian.T @ jacobian)
    return Posterior(fit.scores, axes / np.sqrt(1 + np.maximum(information, 0)) @ axes.T)


def _members(posterior: Posterior, draws: np.ndarray) -> np.ndarray:
    """Turn standard normal draws into members, with exactly the posterior's moments if they are enough."""
    members, parameters = draws.shape
    if members > parameters:
        return posterior.members(draws)
    return posterior.mean + (draws - draws.mean(axis=0)) @ posterior.root
