"""The ensemble smoother with multiple data assimilation."""

import math
from dataclasses import dataclass

from neural_enkf.methods.smoothers.passes import Passes
from neural_enkf.methods.smoothers.protocol import Conclusion, Simulator
from neural_enkf.methods.smoothers.regression import Regression
from neural_enkf.methods.smoothers.trace_fit import FitCriteria
from neural_enkf.methods.updates.kalman import stochastic
from neural_enkf.support.randomness import generator


@dataclass(frozen=True)
class EsMda:
    """Updates the parameters with all readings several times, and runs the members again after each.

    Each update takes the readings' variance times the number of updates, so together they use each reading
    once. See Emerick and Reynolds, Ensemble smoother with multiple data assimilation, Computers &
    Geosciences 55 (2013).

    Attributes:
        updates: The number of updates, which all have the same weight.
    """

    updates: int = 4

    def smooth(self, simulator: Simulator, seed: int = 0) -> Conclusion:
        """Fit the parameters. The simulator's last pass is the result.

        Args:
            simulator: It runs the members.
            seed: Seeds the perturbations of the readings.
        """
        passes = Passes(simulator, FitCriteria(), Regression())
        passes.require_readings()
        passes.tell()
        for update in range(self.updates):
            fit = passes.last_fit
            readings = fit.readings.flat(fit.interpolation_error)
            coordinates = stochastic(
                passes.coordinates(passes.last),
                fit.predicted[:, fit.present],
                readings.values,
                math.sqrt(self.updates) * readings.sigma,
                generator(seed, "es-mda", update),
            )
            passes.rerun(coordinates)
        return Conclusion()
