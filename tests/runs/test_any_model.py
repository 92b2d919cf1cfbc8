"""Each model with each source of observations, through the one loop."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml
from conftest import ROOT, bits, cli
from each_model import command, gas, python, shipped, water

import neural_enkf
from neural_enkf.reports.run_report import report_run
from neural_enkf.runs.results import Result


@pytest.mark.slow
@pytest.mark.parametrize("model", [gas, water, python, command])
def test_a_model_takes_a_true_run_and_both_kinds_of_table(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    case, true, variable, places, times, sigma = model(tmp_path)
    sensors = pd.DataFrame(places, columns=list("xy")[: len(places[0])]).assign(
        variable=variable, sigma=sigma
    )
    sensors.insert(0, "name", [f"S{index}" for index in range(len(sensors))])
    sensors.to_csv("sensors.csv", index=False)
    case["methods"] = {"morphing": {"model_error": {"length": 0.3, "std": {variable: sigma / 10}}}}

    def run(name, truth, **observations):
        changes = {"truth": truth, "baseline": False, "observations": observations | {"withheld": ["S3"]}}
        (tmp_path / f"{name}.yaml").write_text(yaml.safe_dump(case | changes))
        result = cli("run", f"{name}.yaml", "-o", name, "--threads", 2)
        assert result.exit_code == 0, result.stderr
        assert f"{variable} at withheld sensors" in result.stdout and "posterior spread" in result.stdout
        assert (tmp_path / name / "figures/sensors.png").exists()
        return bits(tmp_path / name)

    twin = run("twin", true, sensors="sensors.csv", times=times)
    (estimated,) = case["estimate"]
    errors = abs(twin[estimated].mean("member") - true[estimated])
    assert errors[-1, 1] < 0.35 * errors[0, 0]
    assert list(np.flatnonzero(twin.sensor_withheld)) == [3] and f"{variable}_true" in twin

    # The same readings give the same analyses, however they arrive, and the withheld one plays no part.
    wide = pd.DataFrame(twin.observation.values, pd.Index(times, name="time"), sensors.name)
    wide["S3"] *= 1.1
    wide.to_csv("columns.csv")
    wide.stack().rename("value").reset_index().merge(sensors).to_csv("rows.csv", index=False)
    for measured in (
        run("rows", None, table="rows.csv"),
        run("columns", None, table="columns.csv", sensors="sensors.csv"),
    ):
        xr.testing.assert_equal(measured[[variable, estimated]], twin[[variable, estimated]])
        assert f"{variable}_true" not in measured


def test_the_water_takes_a_lattice_of_sensors_that_avoids_its_solids():
    case, true, *_ = water(None)
    seen = {"variable": "h", "sensors": 6, "noise": {"absolute": 0.01}, "times": [1]}
    states = neural_enkf.run(case | {"truth": true, "observations": seen})
    assert states.sizes["sensor"] == 32 and states.level[0, 1].std() < 0.3 * states.level[0, 0].std()


def test_a_truth_may_differ_from_what_the_members_know():
    case = shipped(
        "config/cases/sod.yaml", members=2, prior={"p_right": {"mean": 0.1, "std": 1e-9, "low": 0}}
    )
    case["truth"]["solution"] = "solver"
    right = neural_enkf.run(case, method="none")
    case["truth"]["parameters"]["gamma"] = 1.2
    wrong = neural_enkf.run(case, method="none")
    xr.testing.assert_equal(wrong.p, right.p)
    assert abs(right.p - right.p_true).max() < 1e-4 and abs(wrong.p - wrong.p_true).max() > 0.1


@pytest.mark.parametrize("name", ["release-solver", "release-water", "release-smoother"])
def test_a_run_of_the_release_opens_whole(name, tmp_path):
    result = Result(folder := shutil.copytree(ROOT / "tests/data" / name, tmp_path / "run"))
    before = {table: pd.read_csv(folder / f"{table}.csv") for table in ("scores", "parameters")}
    report_run(result)
    for table, expected in before.items():
        # The release gave the moments of the prior's draws, and not the prior itself.
        kept = expected.columns.difference(["prior", "prior spread"], sort=False)
        pd.testing.assert_frame_equal(pd.read_csv(folder / f"{table}.csv")[kept], expected[kept])
    assert (result.baseline() is not None) == (folder / "none").exists()
    assert len(list((folder / "figures").iterdir())) == 4
