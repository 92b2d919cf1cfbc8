"""The part of speed.py that measures what a smoother's loop costs beside its solver."""

import logging
import shutil
import time
from contextlib import chdir
from statistics import median
from typing import Any

import numpy as np
import xarray as xr
import yaml
from analyses import timed
from measure import HERE, OUT

import neural_enkf
from neural_enkf.models.flows import tube
from neural_enkf.runs.smoothing import RunSimulator

EXAMPLE = HERE.parent / "examples/oscilloscope"
FLOW_TIME = 0.01  # seconds, of the example's record
REPEATS = 5
X = (np.arange(100) + 0.5) / 100


def shot(windows: int) -> dict[str, Any]:
    """Return the oscilloscope example, cut into so many windows."""
    case = yaml.safe_load((EXAMPLE / "shot.yaml").read_text())
    case["observations"]["interval"] = FLOW_TIME / windows
    return case


def run_seconds(case: dict[str, Any], method: str, with_files: bool = False) -> float:
    """Return the time of a whole run in this process, and so without the imports."""
    folder = OUT / "loop"
    shutil.rmtree(folder, ignore_errors=True)
    began = time.perf_counter()
    neural_enkf.run(case, method=method, output=folder if with_files else None)
    return time.perf_counter() - began


def solver_share() -> float:
    """Return the share of the passes' time that the tube's kernel takes, with checkpoints on disk."""
    with timed(tube, "_advance") as solver, timed(RunSimulator, "_run_pass") as passes:
        run_seconds(shot(5), "smoother", with_files=True)
    return sum(solver[1:]) / sum(passes)  # the first call is the pilot's, before any pass


def start(parameters: dict[str, float]) -> xr.Dataset:
    return xr.Dataset({"q": ("x", 1 + np.exp(-(((X - parameters["place"]) / 0.1) ** 2)))}, {"x": X})


def stand_still(state: xr.Dataset, t0: float, t1: float, parameters: dict[str, float]) -> xr.Dataset:
    """A model that costs nothing, so that all that is timed is ours."""
    return state


def cost_of_a_reading() -> tuple[float, float]:
    """Return the seconds that one more reading of one member costs us, and those of making one Dataset."""
    members = 20
    passes = 2

    def seconds(readings: int) -> float:
        case = {
            "model": {"start": start, "advance": stand_still},
            "members": members,
            "prior": {"place": {"mean": 0.5, "std": 0.05}},
            "truth": {"place": 0.45},
            "observations": {
                "variable": "q",
                "sensors": [0.3, 0.5, 0.7],
                "noise": {"absolute": 0.02},
                "interval": 0.2,
                "sampling": 1 / readings,
                "end": 1,
            },
            "check": False,
            "methods": {"es-mda": {"most_runs": passes}},
        }
        return min(run_seconds(case, "es-mda") for _ in range(REPEATS))

    ours = (seconds(1000) - seconds(10)) / (990 * members * passes)
    began = time.perf_counter()
    for _ in range(1000):
        start({"place": 0.5})
    return ours, (time.perf_counter() - began) / 1000


def loop() -> None:
    logging.getLogger("neural_enkf").addHandler(logging.NullHandler())
    with chdir(EXAMPLE):
        run_seconds(shot(5), "smoother", with_files=True)  # compiles, and imports what the report needs
        share = median(solver_share() for _ in range(REPEATS))
        print(f"loop: the solver takes {share:.0%} of the passes' time (target 60%)")
        for with_files in (False, True):
            turns = [[run_seconds(shot(n), "smoother", with_files) for n in (5, 500)] for _ in range(REPEATS)]
            few, many = np.min(turns, axis=0)
            print(
                f"loop, {'with' if with_files else 'without'} files: 5 windows {few:.2f} s; "
                f"500 windows {many:.2f} s; {many / few:.1f} times (target 5)"
            )
    ours, dataset = cost_of_a_reading()
    print(
        f"loop, a Python model: {1e6 * ours:.1f} us for each reading of a member; "
        f"making its Dataset takes {1e6 * dataset:.0f} us"
    )
