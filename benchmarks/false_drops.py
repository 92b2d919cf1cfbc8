"""How often noise alone drops a true law, and how often readings that are off drop a false one.

python benchmarks/false_drops.py [PROBLEMS]
"""

import sys
import warnings

import numpy as np
import pandas as pd
import xarray as xr

import neural_enkf
from neural_enkf.sensors.contradictions import find_contradiction
from neural_enkf.sensors.excesses import Excess

X = np.linspace(0, 1, 120)
DRAWS = 100_000  # of pure noise, for each number of readings


def share_dropped(count: int, shift: float, draws: int, random: np.random.Generator) -> float:
    """Return how often `count` readings contradict a limit, if the truth is `shift` sigmas beyond it."""
    sensors = np.arange(count)
    drops = 0
    for _ in range(draws):
        excess = Excess("", sensors, shift + random.standard_normal((count, 1)))
        drops += find_contradiction(excess) is not None
    return drops / draws


def flow(x: np.ndarray, ripple: float, random: np.random.Generator) -> dict[str, np.ndarray]:
    """Return a random flow that obeys a law of every kind, and is mostly still air over a dry bed."""
    reach = random.uniform(0.2, 0.5)
    wave = random.uniform(0.5, 1) * np.tanh(np.maximum(reach - x, 0) / 0.1)
    bed = 0.8 * x + 0.05 * np.sin(ripple * x)
    return {
        "level": bed + wave,
        "depth": wave,
        "p": 1 + random.uniform(1, 2) * wave,
        "u": random.uniform(1, 2) * wave * (x > 0.05),
        "fuel": 1 - wave**2,
        "burnt": wave**2,
    }


def drops_a_true_law(seed: int) -> bool:
    """Analyse a random problem, whose readings are of one more such flow."""
    random = np.random.default_rng(seed)
    ripple = random.uniform(5, 40)
    members = [flow(X, ripple, random) for _ in range(random.integers(6, 30))]
    fields = {name: (("member", "x"), [member[name] for member in members]) for name in members[0]}
    bed = members[0]["level"] - members[0]["depth"]
    forecast = xr.Dataset(fields | {"bed": ("x", bed)}, {"x": X})

    places = random.uniform(0, 1, int(10 ** random.uniform(0, 2.5)))
    sigma = 10 ** random.uniform(-3, -1)
    tables = [
        pd.DataFrame({"x": places, "variable": name, "value": random.normal(true, sigma), "sigma": sigma})
        for name, true in flow(places, ripple, random).items()
    ]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        # So large an inflation leaves the members as they are, and the laws are judged before the update.
        settings = {"update": "etkf", "observation_inflation": 1e12}
        neural_enkf.analyse(forecast, pd.concat(tables), method="enkf", settings=settings)
    drops = [str(warning.message) for warning in caught if "contradicts the law" in str(warning.message)]
    for text in drops:
        print(f"problem {seed}: {text}")
    return bool(drops)


def main(problems: int) -> None:
    random = np.random.default_rng(0)
    for count in (1, 10, 100, 1000):
        false_drops = share_dropped(count, 0, DRAWS // max(1, count // 200), random)
        shares = [f"{share_dropped(count, shift, 1000, random):.1%}" for shift in (0.5, 1, 2, 5)]
        print(f"{count} readings: {false_drops:.3%} at the limit; 0.5, 1, 2 and 5 sigmas beyond: {shares}")
    print(f"{sum(map(drops_a_true_law, range(problems)))} of {problems} random problems lose a true law")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 300)
