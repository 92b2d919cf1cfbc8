"""A small case for each kind of model."""

import shutil

import numpy as np
import yaml
from conftest import ROOT


def shipped(path, **changes):
    return yaml.safe_load((ROOT / path).read_text()) | changes


def gas(folder):
    case = shipped("config/cases/sod.yaml", members=16, estimate=["diaphragm"], methods={})
    case["grid"]["cells"], true = [100], case.pop("truth")["parameters"]
    case["known"] = {name: value for name, value in true.items() if name not in case["prior"]}
    return case, true, "p", np.linspace(0.1, 0.9, 12)[:, None], [0.0503, 0.1], 0.01


def water(folder):
    case = shipped("config/cases/flume.yaml", members=10, estimate=["level"], methods={})
    case["water"]["grid"]["cells"] = [54, 12]
    return case, case.pop("reference"), "h", [[x, 1.8] for x in (3, 4, 5, 6, 8, 9)], [1, 2], 0.005


def python(folder):
    case = shipped("examples/python-tube/tube.yaml", members=12, estimate=["diaphragm"])
    shutil.copy(ROOT / "examples/python-tube/tube.py", folder)
    return case, case.pop("truth"), "p", np.linspace(0.1, 0.9, 12)[:, None], [0.05, 0.1], 0.01


def command(folder):
    (folder / "template").mkdir(exist_ok=True)
    shutil.copy(ROOT / "tests/data/front_solver.py", folder / "template")
    model = {"template": "template", "state": "my state.csv", "environment": {"FAULTS": str(folder)}}
    model["start"] = "python -S front_solver.py start {place}"
    model["advance"] = "python -S front_solver.py advance {t0} {t1} {speed} {member}"
    prior = {"place": {"mean": 0.4, "std": 0.08}}
    case = {"model": model, "members": 8, "prior": prior, "known": {"speed": 1}, "estimate": ["place"]}
    return case, {"place": 0.3}, "h", np.linspace(0.2, 0.8, 13)[:, None], [0.1, 0.2], 0.02
