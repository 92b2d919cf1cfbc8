"""The experiments with one member, on models that are wrong on purpose."""

import logging
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import ROOT, cli, edit_yaml
from moving_front import advance, case, front, readings, start

import neural_enkf
from neural_enkf import InputError


def restarting(state, t0, t1, parameters):
    return front(parameters["place"] + parameters["speed"] * t1)


def late(state, t0, t1, parameters):
    return advance(state, t0, t1, parameters).assign_coords(time=t0 + 0.8 * (t1 - t0))


def keeping(parameters):
    return start(parameters).assign_attrs(speed=parameters["speed"])


def remembering(state, t0, t1, parameters):
    return advance(state, t0, t1, state.attrs).assign_attrs(state.attrs)


def deaf(state, t0, t1, parameters):
    return advance(state, t0, t1, {"speed": 1})


@pytest.mark.parametrize(
    ("functions", "words"),
    [
        ((start, restarting), "a change of h in the state left the next forecast as it was"),
        ((start, late), "its state is at the time 0.08, and not at 0.1"),
        ((keeping, remembering), "speed keeps its first value"),
        ((start, deaf), "speed changes nothing"),
    ],
)
def test_a_fault_stops_the_run_before_its_ensemble_unless_the_check_is_off(functions, words):
    places = set()

    def counted(parameters):
        places.add(parameters["place"])
        return functions[0](parameters)

    broken = case(model={"start": counted, "advance": functions[1]})
    with pytest.raises(InputError, match=words) as refusal:
        neural_enkf.run(broken)
    assert len(places) <= 2 and str(refusal.value).count("\n- ") == 1
    assert neural_enkf.run(broken | {"check": False}, method="enkf").status == "complete"


@pytest.mark.parametrize("functions", [(start, restarting), (keeping, remembering)])
def test_a_method_that_only_runs_again_from_the_start_needs_less(functions):
    model = dict(zip(("start", "advance"), functions, strict=True))
    assert abs(neural_enkf.run(case(model=model), method="es-mda").speed[-1, 1].mean() - 1) < 0.1


def test_a_parameter_that_acts_late_and_a_model_with_noise_are_no_faults(caplog):
    random = np.random.default_rng(0)

    def valve(state, t0, t1, parameters):
        return advance(state, t0, t1, parameters if t0 > 0.25 else {"speed": 1})

    def noisy(state, t0, t1, parameters):
        return advance(state, t0, t1, {"speed": random.normal(parameters["speed"], 0.3)})

    with caplog.at_level(logging.INFO):
        for function in (valve, noisy):
            neural_enkf.run(case(model={"start": start, "advance": function}), method="enkf")
    assert caplog.text.count("check: a changed state changes") == 2 and "check: speed reaches" in caplog.text


@pytest.mark.parametrize("method", ["morphing", "smoother"])
def test_a_run_from_a_later_time_is_the_same_run(method):
    spans, table = [], readings(np.arange(1, 17) / 40)

    def noted(state, t0, t1, parameters):
        spans.append((t0, t1))
        return advance(state, t0, t1, parameters)

    usual = neural_enkf.run(case(observations={"table": table, "interval": 0.1}), method=method)
    seen = {"table": pd.concat([table, table.assign(time=table.time + 50.03)]), "interval": 0.1}
    model = {"start": start, "advance": noted}
    later = neural_enkf.run(case(model=model, observations=seen, start_time=50.03), method=method)
    assert np.min(spans) == 50.03 and later.time.values == pytest.approx(usual.time.values + 50.03)
    assert abs(later.speed - usual.speed)[-1, 1].mean() < 0.01


def test_a_run_says_how_many_readings_it_uses_and_when_a_window_spans_a_front(caplog):
    table = readings(np.arange(1, 81) / 200)
    with caplog.at_level(logging.INFO):
        neural_enkf.run(case(observations={"table": table, "interval": 0.2}), method="enkf")
        assert "readings: 12 of the table's 480 are used, in 2 cycles" in caplog.text
        assert "468 are between the analyses; smoother would use" in caplog.text
        neural_enkf.run(case(observations={"table": table, "interval": 0.2, "window": 0.02}), method="enkf")
        assert "averages over a front" not in caplog.text
        neural_enkf.run(case(observations={"table": table, "window": 0.2}), method="enkf")
        assert "it averages over a front" in caplog.text


def test_the_command_checks_a_solvers_traces_and_leaves_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("FAULTS", str(tmp_path))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    Path("template").mkdir()
    shutil.copy(ROOT / "tests/data/front_solver.py", "template")
    Path("front.yaml").write_text("""
        model:
          template: template
          start: python -S front_solver.py start {place}
          advance: python -S front_solver.py advance {t0} {t1} {speed} {member}
          state: my state.csv
          traces: probes/*.csv
        members: 10
        prior: {place: {mean: 0.3, std: 0.01}, speed: {mean: 1.1, std: 0.02}}
        estimate: [place, speed]
        truth: {place: 0.3, speed: 1}
        observations: {sensors: sensors.csv, interval: 0.2, end: 0.4, sampling: 0.01}
    """)
    Path("sensors.csv").write_text("name,x,variable,sigma\nnear,0.45,h,0.05\nfar,0.6,h,0.05\n")
    result = cli("check", "front.yaml")
    assert result.exit_code == 0 and "the traces agree" in result.stderr and "MB of disk" in result.stderr
    assert {line.split()[0] for line in Path("calls").read_text().splitlines()} == {"0"}
    Path("sensors.csv").write_text("name,x,variable,sigma\nfar,0.45,h,0.05\nnear,0.6,h,0.05\n")
    result = cli("check", "front.yaml")
    assert result.exit_code == 2 and "the trace of far ends at 1.0" in result.stderr
    assert not list(Path().glob("neural-enkf-check*"))
    result = cli("check", edit_yaml("front.yaml", "front.yaml", model__advance="python -c 1/0 {speed}"))
    assert (
        result.exit_code == 2 and "ZeroDivision" in Path(result.stderr.split("see ")[-1].strip()).read_text()
    )


def test_an_example_is_copied_and_nothing_is_overwritten(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "openfoam-dambreak" in cli("example").stdout
    assert "neural-enkf run 'my tube/tube.yaml'" in cli("example", "python-tube", "my tube").stdout
    assert cli("check", "my tube/tube.yaml").exit_code == 0
    assert "exists already" in cli("example", "pyro", "my tube").stderr
    assert cli("example", "../config", "other").exit_code == 2 and not Path("other").exists()
    assert cli(*cli("example", "analyse").stdout.split()[4:]).exit_code == 0
    assert "depth" in xr.load_dataset("analysis.nc")


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("interFoam"), reason="needs OpenFOAM: apt-get install openfoam")
@pytest.mark.parametrize(
    ("example", "file", "old", "new", "words"),
    [
        (
            "dambreak",
            "system/controlDict",
            "latestTime;",
            "startTime; startTime 0;",
            "line 4: change 'startFrom",
        ),
        ("dambreak", "system/controlDict", "{dt}", "0.02", "change 'writeInterval 0.02;' to"),
        (
            "step",
            "0/U",
            "type uniformFixedValue;",
            "type fixedValue; value uniform ({mach} 0 0);",
            "0/U, line 8:",
        ),
    ],
)
def test_openfoams_faults_are_named_with_their_lines(tmp_path, example, file, old, new, words):
    assert cli("example", f"openfoam-{example}", tmp_path).exit_code == 0
    path = tmp_path / "template" / file
    path.write_text(path.read_text().replace(old, new))
    result = cli("check", tmp_path / f"{example}.yaml")
    assert result.exit_code == 2 and words in result.stderr, result.stderr
