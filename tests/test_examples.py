"""The examples with solvers that we did not write."""

import shutil

import pandas as pd
import pytest
import xarray as xr
from conftest import ROOT, cli

pytestmark = pytest.mark.slow


def run(case, folder):
    result = cli("run", ROOT / "examples" / case, "-o", folder, "--threads", 2)
    assert result.exit_code == 0 and "dropped" not in result.stderr, result.stderr
    parameters = pd.read_csv(folder / "parameters.csv")
    assert (abs(parameters.posterior - parameters.truth) < 3 * parameters["posterior spread"]).all()
    return pd.read_csv(folder / "scores.csv", index_col=0)


@pytest.mark.skipif(not shutil.which("rhoCentralFoam"), reason="needs OpenFOAM: apt-get install openfoam")
@pytest.mark.parametrize("case", ["openfoam-tube/tube.yaml", "openfoam-step/step.yaml"])
def test_openfoam_ends_with_under_a_quarter_of_the_error(tmp_path, case):
    pressure = run(case, tmp_path).loc["p"]
    assert pressure["morphing: last"] < 0.25 * pressure["none: last"]


@pytest.mark.skipif(not shutil.which("interFoam"), reason="needs OpenFOAM: apt-get install openfoam")
def test_openfoams_dam_break_finds_its_column(tmp_path):
    water = run("openfoam-dambreak/dambreak.yaml", tmp_path).loc["alpha.water"]
    assert water["morphing: last"] < 0.4 * water["none: last"]


def test_pyro_ends_with_a_fraction_of_its_first_error(tmp_path):
    last = run("pyro/dam.yaml", tmp_path).loc["depth", "morphing: last"]
    first = xr.load_dataset(tmp_path / "states.nc").isel(cycle=0, stage=0)
    assert last < 0.25 * ((first.depth.mean("member") - first.depth_true) ** 2).mean() ** 0.5


@pytest.mark.skipif(not shutil.which("rhoCentralFoam"), reason="needs OpenFOAM: apt-get install openfoam")
def test_openfoams_wall_probes_find_the_charge(tmp_path):
    pressure = run("openfoam-blast/blast.yaml", tmp_path).loc["p"]
    assert pressure["smoother: last"] < 0.05 * pressure["none: last"]


def test_a_rotating_detonation_is_followed_though_its_model_is_wrong(tmp_path):
    result = cli("run", ROOT / "examples/rotating-detonation/ring.yaml", "-o", tmp_path)
    assert result.exit_code == 0 and "the updated ones" in result.stderr
    scores = pd.read_csv(tmp_path / "scores.csv", index_col=0).loc[["p", "p along withheld traces"]]
    assert (scores["smoother: mean"] < 0.65 * scores["none: mean"]).all()
