"""An update in several short steps that together use the likelihood exactly once.

A step that takes the share b of the likelihood is an ordinary update with the variance R / b, and
the shares sum to 1. The observations are predicted again after each step, so a nonlinear map from
rows to observations is linearised afresh where the ensemble now stands.
"""

from collections.abc import Callable

import numpy as np

from neural_enkf.errors import DivergenceError
from neural_enkf.methods.updates.kalman import Update

# The mean squared normalised innovation that one step may take on. Shorter steps are no better:
# each one adds sampling error.
MISFIT_PER_STEP = 3.0


def temper(
    update: Update,
    rows: np.ndarray,
    predict: Callable[[np.ndarray], np.ndarray],
    observed: np.ndarray,
    sigma: np.ndarray,
    most_steps: int,
    random: np.random.Generator,
    misfit_per_step: float = MISFIT_PER_STEP,
) -> tuple[np.ndarray, list[float]]:
    """Return the updated rows and the steps' shares."""
    shares: list[float] = []
    remaining = 1.0
    while remaining > 0:
        predicted = predict(rows)
        misfit = float(np.mean(((observed - predicted) / sigma) ** 2))
        if not np.isfinite(misfit):
            raise DivergenceError("the predicted observations are not finite")
        # The lower bound doubles with each step, so that the last one is not left with everything.
        shortest = remaining * 0.5 ** (most_steps - len(shares) - 1)
        share = min(remaining, max(shortest, misfit_per_step / max(misfit, 1e-12)))
        rows = update(rows, predicted, observed, sigma / np.sqrt(share), random)
        shares.append(share)
        remaining -= share
    return rows, shares
