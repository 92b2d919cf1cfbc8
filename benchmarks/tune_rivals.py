"""Choose each rival's setting per case, on seeds that no table reports.

Prints the `methods` entries for the case files: fewest diverged runs first, then the lowest CRPS
of the pressure, or of the only variable. Name cases to tune only those.
"""

import logging
import sys
import tempfile
from itertools import product
from pathlib import Path

import numpy as np

from neural_enkf.runs.cases.config import Config, RunName
from neural_enkf.runs.running import run_experiment

RIVALS = ("log", "normal-score", "particle")
OBSERVATION_INFLATIONS = [1, 4, 16, 64, 256]
INFLATIONS = [1, 1.02, 1.1]


def score(run: RunName, setting: dict[str, float]) -> tuple[bool, float]:
    experiment = Config().experiment(run)
    experiment = experiment.model_copy(update={"method": experiment.method.model_copy(update=setting)})
    with tempfile.TemporaryDirectory() as folder:
        result = run_experiment(experiment, Path(folder))
        return result.diverged, result.average("crps", experiment.case.flow.headline)


def main() -> None:
    logging.disable(logging.WARNING)
    compared = {(run.case, run.method): None for run in Config().runs("compare") if run.method in RIVALS}
    for case, method in compared:
        if case not in (sys.argv[1:] or [case]):
            continue
        plane = Config().case(case).flow.dimensions == 2
        seeds = range(100, 102 if plane else 105)
        # Inflating copies of members would make a particle filter something else.
        inflations = [1] if method == "particle" or plane else INFLATIONS
        settings = [
            {"observation_inflation": a, "inflation": b}
            for a, b in product(OBSERVATION_INFLATIONS, inflations)
        ]
        scores = [
            tuple(
                np.mean([score(RunName(case, method=method, seed=seed), setting) for seed in seeds], axis=0)
            )
            for setting in settings
        ]
        (diverged, crps), best = min(zip(scores, settings, strict=True), key=lambda pair: pair[0])
        print(f"{case}: {method}: {best}  # {diverged:.0%} diverged, CRPS {crps:.3g}", flush=True)


if __name__ == "__main__":
    main()
