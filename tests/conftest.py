import json
import os
import shutil
import signal
import subprocess
import sys
import time
from functools import cache
from pathlib import Path

import netCDF4
import pandas as pd
import pytest
import xarray as xr
import yaml
from hypothesis import settings
from typer.testing import CliRunner

import neural_enkf
from neural_enkf.cli import app

ROOT = Path(__file__).parents[1]
COMMAND = [sys.executable, "-m", "neural_enkf"]

settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")
os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
for inherited in ("MLFLOW_TRACKING_URI", "MAKEFLAGS", "MAKELEVEL", "FLAGS"):
    os.environ.pop(inherited, None)


def cli(*arguments):
    """The command, in this process. A traceback fails the test."""
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def bits(folder):
    return xr.load_dataset(folder / "states.nc").drop_vars(["seconds", "fit_seconds"], errors="ignore")


def forget_method(folder):
    """Make a stored run look as if its representation had been removed since."""
    with netCDF4.Dataset(folder / "states.nc", "a") as states:
        settings = json.loads(states.settings)
        settings["method"]["representation"] = "bygone"
        states.settings = json.dumps(settings)


def wait_for(path, process):
    deadline = time.monotonic() + 200
    while not path.exists():
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.01)


def heed_ctrl_c():
    """A process started in the background would inherit an ignored SIGINT."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def edit_yaml(source, target, **changes):
    """Keys are paths such as observations__noise__relative."""
    content = yaml.safe_load(Path(source).read_text())
    for path, value in changes.items():
        *parents, key = path.split("__")
        block = content
        for parent in parents:
            block = block.setdefault(parent, {})
        block[key] = value
    Path(target).write_text(yaml.safe_dump(content, sort_keys=False))
    return target


@pytest.fixture
def small_case(tmp_path):
    """A shock tube that runs in a second."""

    def write(name="sod", **changes):
        small = {"members": 8, "grid__cells": [100], "network__width": 24, "solver__end_time": 0.075}
        base = small if name == "sod" else {}
        return edit_yaml(
            ROOT / f"config/cases/{name}.yaml", tmp_path / f"small-{name}.yaml", **base | changes
        )

    return write


SMALL_FLUME = {"members": 8, "water__grid__cells": [72, 18], "observations__times": [3, 4]}


@cache
def simulated_gauges():
    """What the flume's sensors read of our own solver, with the laboratory's level and friction."""
    case = yaml.safe_load((ROOT / "config/cases/flume.yaml").read_text())
    case["water"]["grid"]["cells"] = SMALL_FLUME["water__grid__cells"]
    seen = {"sensors": ROOT / "config/cases/flume/sensors.csv", "times": [2.95, 3.05, 3.5, 3.95, 4.05]}
    case |= {"members": 2, "truth": case["reference"], "observations": seen}
    states = neural_enkf.run(case, method="none")
    return pd.DataFrame(
        states.observation.values, pd.Index(seen["times"], name="time"), states.sensor_name.values
    )


def small_flume(folder, **changes):
    shutil.copytree(ROOT / "config/cases/flume", folder / "flume", dirs_exist_ok=True)
    simulated_gauges().to_csv(folder / "flume/gauges.csv")
    changes = SMALL_FLUME | {"observations__table": "flume/gauges.csv"} | changes
    return edit_yaml(ROOT / "config/cases/flume.yaml", folder / "flume.yaml", **changes)


class Checkout:
    """A copy of the repository, run with this environment's packages."""

    def __init__(self, path):
        self.path = path

    @classmethod
    def copied_to(cls, path):
        for folder in ("src", "config", "workflow", "paper_figures"):
            shutil.copytree(ROOT / folder, path / folder)
        for file in ("Snakefile", "Makefile", "pyproject.toml", "README.md"):
            shutil.copy(ROOT / file, path)
        return cls(path)

    def start(self, *targets, flags="", **environment):
        folders = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        return subprocess.Popen(
            ["make", "VENV=", f"FLAGS={flags}", *targets],
            cwd=self.path,
            env=os.environ | {"PATH": folders, "PYTHONPATH": str(self.path / "src")} | environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            start_new_session=True,
            preexec_fn=heed_ctrl_c,
        )

    def make(self, *targets, succeeds=True, **options):
        process = self.start(*targets, **options)
        output, _ = process.communicate(timeout=280)
        assert (process.returncode == 0) == succeeds, output
        return output


@pytest.fixture
def checkout(tmp_path):
    return Checkout.copied_to(tmp_path / "checkout")
