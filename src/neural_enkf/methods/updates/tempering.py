"""An update in several short steps that together use the likelihood exactly once.

A step that takes the share b of the likelihood is an ordinary update with the variance R / b, and
the shares sum to 1. The observations are predicted again after each step, so a nonlinear map from
rows to observations is linearised afresh where the ensemble now stands.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from neural_enkf.errors import DivergenceError
from neural_enkf.methods.updates.kalman import Update

MISFIT_PER_WARPED_STEP = 1.0  # steps are cheap with a warp, and short ones follow a front better
LEAST_MISFIT = 1e-12  # so that a perfect fit is no division by zero


@dataclass(frozen=True)
class Tempering:
    """Splits an update into steps, as ES-MDA does (Emerick and Reynolds, Comput. Geosci. 55, 2013).

    Attributes:
        most_steps: With 1, the update is an ordinary one.
        misfit_per_step: The mean squared error of the predictions, in sigmas, that one step may take on.
            Shorter steps are no better, because each adds sampling error.
    """

    most_steps: int = 1
    misfit_per_step: float = 3.0

    def apply(
        self,
        update: Update,
        rows: np.ndarray,
        predict: Callable[[np.ndarray], np.ndarray],
        observed: np.ndarray,
        sigma: np.ndarray,
        random: np.random.Generator,
    ) -> tuple[np.ndarray, list[float]]:
        """Return the updated rows, and each step's share of the likelihood.

        Args:
            update: Takes one step.
            rows: The forecast (member, column).
            predict: Maps rows to what they predict (member, observation).
            observed: The observed values.
            sigma: The standard deviations of their errors.
            random: The source of the update's draws.
        """
        shares: list[float] = []
        remaining = 1.0
        while remaining > 0:
            predicted = predict(rows)
            misfit = float(np.mean(((observed - predicted) / sigma) ** 2))
            if not np.isfinite(misfit):
                raise DivergenceError("the predicted observations are not finite")

            wanted = self.misfit_per_step / max(misfit, LEAST_MISFIT)
            least = least_share(remaining, steps_left=self.most_steps - len(shares))
            share = min(remaining, max(least, wanted))
            rows = update(rows, predicted, observed, sigma / np.sqrt(share), random)
            shares.append(share)
            remaining -= share
        return rows, shares


def least_share(remaining: float, steps_left: int) -> float:
    """Return the least that the next step must take of the `remaining` share of the likelihood.

    The bound doubles with each step, so that the last one is not left with everything.
    """
    return remaining * 0.5 ** (steps_left - 1)
