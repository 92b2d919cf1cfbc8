"""Our es-mda beside iterative_ensemble_smoother's, which is under the GPL and so is no dependency.

pip install iterative_ensemble_smoother && python benchmarks/es_mda.py
"""

import logging

import numpy as np
import pandas as pd
import xarray as xr
from iterative_ensemble_smoother import ESMDA

import neural_enkf

X, TIMES, SIGMA, MEMBERS = np.linspace(0, 1, 51), np.arange(1, 11) / 20, 0.03, 200
PRIOR = {"place": {"mean": 0.25, "std": 0.05}, "speed": {"mean": 0.85, "std": 0.15}}
SENSORS = [20, 30]  # points of X


def front(place: float, speed: float, time: np.ndarray | float, x: np.ndarray) -> np.ndarray:
    return 1.5 - 0.5 * np.tanh((x - place - speed * time) / 0.05)


def ours(readings: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The parameters (parameter, member), before and after."""

    def state(own: dict[str, float], time: float) -> xr.Dataset:
        return xr.Dataset({"h": ("x", front(own["place"], own["speed"], time, X))}, {"x": X})

    model = {"start": lambda own: state(own, 0), "advance": lambda _, t0, t1, own: state(own, t1)}
    table = pd.DataFrame(readings, pd.Index(TIMES, name="time"), ["h0", "h1"])
    seen = {
        "table": table,
        "variable": "h",
        "sensors": X[SENSORS],
        "noise": {"absolute": SIGMA},
        "interval": 0.5,
    }
    case = {"model": model, "members": MEMBERS, "prior": PRIOR, "estimate": list(PRIOR), "observations": seen}
    found = neural_enkf.run(case, method="es-mda", seed=seed)[list(PRIOR)].to_array().values
    return found[:, 0, 0], found[:, 0, 1]


def theirs(parameters: np.ndarray, readings: np.ndarray, seed: int) -> np.ndarray:
    smoother = ESMDA(np.full(readings.size, SIGMA**2), readings.ravel(), alpha=4, seed=seed)
    for _ in range(smoother.num_assimilations()):
        predicted = np.transpose([front(*own, TIMES[:, None], X[SENSORS]).ravel() for own in parameters.T])
        smoother.prepare_assimilation(Y=predicted, truncation=1.0)
        parameters = smoother.assimilate_batch(X=parameters)
    return parameters


def main() -> None:
    logging.disable(logging.INFO)
    shifts, ratios = [], []
    for seed in range(5):
        readings = np.random.default_rng(seed).normal(front(0.2, 1, TIMES[:, None], X[SENSORS]), SIGMA)
        before, after = ours(readings, seed)
        other = theirs(before, readings, seed)
        shifts.append(np.abs(after.mean(axis=1) - other.mean(axis=1)) / other.std(axis=1))
        ratios.append(after.std(axis=1) / other.std(axis=1))
    print(f"es-mda: the means differ by at most {np.max(shifts):.2f} spreads; ", end="")
    print(f"the spreads' ratio is {np.min(ratios):.2f} to {np.max(ratios):.2f}")


if __name__ == "__main__":
    main()
