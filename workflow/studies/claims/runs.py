"""Pick runs from the matrix, and measure them seed by seed."""

from collections.abc import Callable, Iterable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from neural_enkf.errors import InputError
from neural_enkf.runs.results import Result

Measure = Callable[[Result], ArrayLike]
BySeed = dict[int, np.ndarray]


class Runs:
    """The finished runs that the claims are judged on."""

    def __init__(self, results: Iterable[Result]) -> None:
        self.results = list(results)

    def of(self, case: str, method: str = "chain", variant: str = "baseline") -> dict[int, Result]:
        """Return the runs of one case, method and variant, by their seed."""
        chosen = {}
        for result in self.results:
            experiment = result.experiment
            if (experiment.case_name, experiment.method_name, experiment.variant) == (case, method, variant):
                chosen[experiment.seed] = result
        if not chosen:
            raise InputError(f"matrix.reproduction has no run of {case}, {variant}, {method}")
        return dict(sorted(chosen.items()))

    def measure(
        self, measure: Measure, case: str, method: str = "chain", variant: str = "baseline"
    ) -> BySeed:
        """Apply `measure` to each seed's run. A run that diverged gives NaN, so that it counts as failed."""
        values = {}
        for seed, result in self.of(case, method, variant).items():
            values[seed] = np.array(measure(result), dtype=float, ndmin=1)
            if result.diverged:
                values[seed][:] = np.nan
        return values


def ratio(above: Mapping[int, np.ndarray], below: Mapping[int, np.ndarray]) -> BySeed:
    """Divide seed by seed, so that both sides of a comparison have met the same prior and the same noise."""
    return {seed: above[seed] / below[seed] for seed in above if seed in below}


def side_by_side(*measured: Mapping[int, ArrayLike]) -> BySeed:
    """Join several measurements into one list for each seed that all of them have."""
    shared = [seed for seed in measured[0] if all(seed in values for values in measured)]
    return {seed: np.hstack([values[seed] for values in measured]) for seed in shared}
