"""The problem of each number: a case, and the nature that makes its readings."""

from copy import deepcopy
from dataclasses import dataclass

import numpy as np
import pandas as pd

from neural_enkf.support.randomness import generator
from studies.proving.faults import FAULTS, Fault, Laboratory
from studies.proving.setups import SETUPS, Keys, Setup, log_uniform

KINDS = ("tube", "tube", "tube", "ring", "blast", "water")  # in turn
ROUNDS_PER_RIGHT_MODEL = 4
PARTS = ("tuning", "reporting")

# The chances that a wrong model has no fault but its grid, one, or two; and that a fault is of each origin.
FAULT_COUNTS = (0.15, 0.65, 0.2)
ORIGINS = {"gas": 0.25, "apparatus": 0.4, "sensors": 0.35}
SMALLEST_FAULT = 0.05
FORECAST_SHARE = 0.6  # of the record's length, by which it is forecast
CLOCK_SHARE = 1 / 3  # of the problems, whose record's clock is uncertain


@dataclass(frozen=True)
class RandomProblem:
    """One problem.

    Attributes:
        number: Its number, which alone decides it.
        kind: The kind of experiment.
        part: "tuning" or "reporting".
        case: The keys of its case.
        nature: The keys of the case that makes its readings, or None if the model is right.
        faults: The size of each of nature's faults, from 0 to 1, by its name.
        sigma: The standard deviation of the readings' noise, as the case declares it.
    """

    number: int
    kind: str
    part: str
    case: Keys
    nature: Keys | None
    faults: dict[str, float]
    sigma: float


def problem(number: int) -> RandomProblem:
    """Draw the problem of this number. Every 48 in a row have each kind and part in the same shares."""
    rounds, turn = divmod(number, len(KINDS))
    kind = KINDS[turn]
    part = PARTS[rounds // ROUNDS_PER_RIGHT_MODEL % len(PARTS)]
    is_right = rounds % ROUNDS_PER_RIGHT_MODEL == 0

    random = generator(0, "proving ground", member=number)
    used = int(random.integers(3, 6) if kind == "blast" else random.integers(1, 5))
    setup = SETUPS[kind](random, used + 1)
    sigma = setup.signal * log_uniform(random, 0.005, 0.05)
    names = [*(f"used {index}" for index in range(used)), "withheld"]
    sensors = setup.sensors.assign(name=names, sigma=sigma)
    seen = _times(random, setup)
    case = _case(setup.keys, setup, sensors, seen)
    if is_right:
        return RandomProblem(number, kind, part, case, None, {}, sigma)

    lab = Laboratory(setup, setup.finer, sensors.copy(), faulty=int(random.integers(used)))
    sizes = {}
    for fault in _chosen_faults(random, kind, part):
        sizes[fault.name] = log_uniform(random, SMALLEST_FAULT, 1)
        fault.apply(lab, sizes[fault.name] * float(random.choice([-1, 1])))
    return RandomProblem(number, kind, part, case, _case(lab.keys, setup, lab.sensors, seen), sizes, sigma)


def _times(random: np.random.Generator, setup: Setup) -> Keys:
    """Draw the windows, the readings' rate and the clock, as keys of `observations`."""
    windows = round(log_uniform(random, 3, 16))
    readings = round(log_uniform(random, 100, 600))
    seen: Keys = {
        "times": [float(f"{setup.duration * (window + 1) / windows:.6g}") for window in range(windows)],
        "sampling": setup.duration / readings,
    }
    if random.uniform() < CLOCK_SHARE:
        seen["clock"] = {"mean": 0.0, "std": 0.01 * setup.duration}
    return seen


def _case(keys: Keys, setup: Setup, sensors: pd.DataFrame, seen: Keys) -> Keys:
    return deepcopy(keys) | {
        "estimate": list(keys["prior"]),
        "observations": seen | {"sensors": sensors, "withheld": ["withheld"]},
        "forecast_to": (1 + FORECAST_SHARE) * setup.duration,
    }


def _chosen_faults(random: np.random.Generator, kind: str, part: str) -> list[Fault]:
    """Choose nature's faults, so that each origin has its share however many kinds of fault it has."""
    possible = [fault for fault in FAULTS if not fault.kinds or kind in fault.kinds]
    if part != "reporting":
        possible = [fault for fault in possible if not fault.is_reserved]
    origins = [fault.origin for fault in possible]
    chances = np.array([ORIGINS[origin] / origins.count(origin) for origin in origins])
    count = random.choice(len(FAULT_COUNTS), p=FAULT_COUNTS)
    chosen = random.choice(len(possible), count, replace=False, p=chances / chances.sum())
    return [possible[index] for index in chosen]
