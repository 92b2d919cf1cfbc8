"""The method `least-squares` in a run: its budget, its checkpoints, and each kind of model."""

import numpy as np
import pytest
import xarray as xr
from each_model import command
from ring import advance, ring

import neural_enkf
from neural_enkf.runs.checkpoints import Checkpoints

METHOD = "least-squares"


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    monkeypatch.setattr("neural_enkf.reports.run_report._write_files", lambda *_: [])


def quick(advance=advance, **changes):
    case = ring(advance, members=8, check=False, **changes)
    case["observations"] |= {"end": 1, "sampling": 0.05}
    case["model"]["retries"] = 0
    return case


def test_it_finds_a_clock_and_the_sensors_zeros_within_the_priors_bounds():
    case = quick(forecast_to=1.5)
    case["prior"]["height"] |= {"high": 0.99}
    case["observations"] |= {"clock": {"std": 0.01}, "instrument": {"zero_std": 0.05}}
    case["methods"] = {METHOD: {"most_runs": 30}}
    states = neural_enkf.run(case, method=METHOD)
    assert states.height.max() < 0.99 and states.sizes["cycle"] == 3
    for name in ("clock", "zero_q0", "zero_q1", "zero_q2"):
        members = states[name][-1, 1]
        assert abs(members.mean() - states[f"{name}_true"]) < 3.5 * members.std()
    assert states.zero_q1[-1, 1].std() < 0.01


@pytest.mark.parametrize("most", [4, 20])
def test_single_runs_are_counted_and_bounded_and_a_failed_one_costs_no_member(most, caplog):
    spans = []

    def fragile(state, t0, t1, parameters):
        spans.append(t1 - t0)
        if len(spans) in (200, 300):  # the prior's pass has ended by then
            raise OverflowError
        return advance(state, t0, t1, parameters)

    states = neural_enkf.run(quick(fragile, methods={METHOD: {"most_runs": most}}), method=METHOD)
    assert states.speed.notnull().all() and "lost_members" not in states.attrs
    runs = sum(spans) - 1  # without the true run
    assert runs == pytest.approx(states.solver_runs, abs=1) and states.solver_runs <= 8 * most
    has_found_it = abs(states.speed[-1, 1].mean() - 1) < 0.01
    assert (has_found_it, "has not converged" in caplog.text) == (most == 20, most == 4)


def test_a_killed_fit_resumes_to_the_same_bits_on_other_threads(tmp_path, monkeypatch):
    calls = []

    def counted(*arguments):
        calls.append(1)
        return advance(*arguments)

    whole = neural_enkf.run(quick(counted), method=METHOD)
    all_calls = len(calls)
    calls.clear()
    save = Checkpoints.save

    def save_and_stop(self, name, value):
        save(self, name, value)
        if name == "points-7":
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoints, "save", save_and_stop)
        neural_enkf.run(quick(counted), method=METHOD, output=tmp_path)
    resumed = neural_enkf.run(quick(counted), method=METHOD, output=tmp_path, threads=2)
    assert len(calls) == all_calls + 2  # each try takes one step, to see whether the model is the same
    assert not (tmp_path / "checkpoints").exists()
    xr.testing.assert_equal(resumed.drop_vars("seconds"), whole.drop_vars("seconds"))
    assert resumed.solver_runs == whole.solver_runs


@pytest.mark.slow
def test_a_commands_single_runs_leave_no_folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    case, true, variable, places, times, sigma = command(tmp_path)
    seen = {"variable": variable, "sensors": places.tolist(), "times": times, "noise": {"absolute": sigma}}
    folder_counts = []
    save = Checkpoints.save

    def save_and_count(self, name, value):
        save(self, name, value)
        if name.startswith("points"):
            folder_counts.append(len(list(tmp_path.glob("run/restart/cycle-*/"))))

    monkeypatch.setattr(Checkpoints, "save", save_and_count)
    states = neural_enkf.run(
        case | {"truth": true, "observations": seen}, method=METHOD, output="run", threads=2
    )
    assert len(folder_counts) > 5 and max(folder_counts) <= 9  # the prior's members and the true run
    assert not (tmp_path / "run/restart").exists()
    np.testing.assert_allclose(states.place[-1, 1], true["place"], atol=0.01)
