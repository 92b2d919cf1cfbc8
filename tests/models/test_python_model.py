"""`neural_enkf.run`, and a model written as two functions."""

import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import bits

import neural_enkf
from neural_enkf import InputError, SolverError

X = np.linspace(0, 1, 100)


def front(x):
    return 1.5 - 0.5 * np.tanh(x / 0.03)


def start(parameters):
    attributes = {"drawn": parameters["place"], "scheme": "upwind"}
    return xr.Dataset({"h": ("x", front(X - parameters["place"]), {"units": "m"})}, {"x": X}, attributes)


def advance(state, t0, t1, parameters):
    state.h.values[:] = np.interp(X - parameters["speed"] * (t1 - t0), X, state.h)  # in place
    return state


def case(advance=advance, **changes):
    times, places = np.array([0.1, 0.2, 0.3]), np.linspace(0.3, 0.7, 9)
    sensors = pd.DataFrame({"name": list("abcdefghi"), "x": places, "variable": "h", "sigma": 0.03})
    table = pd.DataFrame(front(places - 0.3 - times[:, None]), pd.Index(times, name="time"), sensors.name)
    return {
        "model": {"start": start, "advance": advance},
        "members": 12,
        "prior": {"place": {"mean": 0.25, "std": 0.05}, "speed": {"mean": 0.8, "std": 0.2}},
        "estimate": ["place", "speed"],
        "observations": {"table": table, "sensors": sensors},
    } | changes


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_it_needs_no_file_and_no_process_and_returns_what_the_file_would_hold(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(subprocess, "Popen", None)
        states = neural_enkf.run(case())
    assert not list(Path().iterdir()) and float(states.speed[-1, 1].mean()) == pytest.approx(1, abs=0.05)
    stored = neural_enkf.run(case(), output="run", threads=2)
    xr.testing.assert_identical(states.drop_vars("seconds"), bits(Path("run")))
    xr.testing.assert_identical(stored, xr.load_dataset("run/states.nc"))
    states.to_netcdf("copy.nc")


@pytest.mark.parametrize("output", [None, "run"])
def test_members_that_raise_or_return_nan_are_dropped_with_their_traceback(output):
    places = neural_enkf.run(case(), method="none").place.values[0, 0]

    def fragile(state, t0, t1, parameters):
        member = list(places).index(state.attrs["drawn"]) if t0 else None
        if member == 2:
            raise ZeroDivisionError("too steep")
        state.h[: {5: 100, 7: 3}.get(member, 0)] = np.nan
        return advance(state, t0, t1, parameters)

    states = neural_enkf.run(case(fragile, baseline=False), output=output)
    assert list(np.flatnonzero(states.speed[-1, 1].isnull())) == [2, 5, 7] and states.speed[0].notnull().all()
    kept = Path("run/logs/member-002.log").read_text() if output else states.attrs["lost_members"]
    assert "Traceback" in kept and "in fragile" in kept and "ZeroDivisionError: too steep" in kept


def test_a_mistake_in_every_member_stops_the_run_with_its_traceback():
    with pytest.raises(SolverError, match=r"(?s)only 0 members.*Traceback.*KeyError: 'sped'"):
        neural_enkf.run(case(lambda state, t0, t1, parameters: parameters["sped"]))


def test_an_interrupted_run_resumes_unless_the_model_has_changed():
    world, calls = {"drag": 0.0, "stop": None}, []

    def counted(state, t0, t1, parameters):
        calls.append(t0)
        if t0 == world["stop"]:
            raise KeyboardInterrupt
        return advance(state, t0, t1, parameters | {"speed": parameters["speed"] - world["drag"]})

    for drag, first_steps in ((0.0, 1), (0.1, 13)):
        world |= {"drag": 0.0, "stop": 0.2}
        with pytest.raises(KeyboardInterrupt):
            neural_enkf.run(case(counted, baseline=False, check=False), output=f"run{drag}")
        world |= {"drag": drag, "stop": None}
        calls.clear()
        resumed = neural_enkf.run(case(counted, baseline=False, check=False), output=f"run{drag}")
        assert calls.count(0) == first_steps
        xr.testing.assert_equal(resumed.h, neural_enkf.run(case(counted)).h)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"model": {"start": start}}, "model: needs python, or else the two functions"),
        ({"model": {"start": start, "advance": start}}, r"advance must take \(state, t0, t1, parameters\)"),
        ({"model": {"start": lambda parameters: X, "advance": advance}}, "start must return a Dataset"),
        ({"model": {"python": "absent.py"}}, "model.python: there is no file"),
        ({"model": {"python": "broken.py"}}, "(?s)broken.py: the function start cannot be loaded.*line 1"),
        ({"model": {"python": "empty.py"}}, "empty.py: the function start cannot be loaded"),
        ({"observations": {"table": 3}}, "observations.table: must be a path, a DataFrame"),
        (
            {"observations": {"table": pd.DataFrame({"x": [0.5], "value": 1})}},
            "observations.table: there is no column",
        ),
        ({"known": {"speed": 1}}, "known.speed: has a prior too"),
        ({"member": 3}, "unknown key 'member'"),
    ],
)
def test_a_mistake_is_named(changes, words):
    Path("broken.py").write_text("def start(:")
    Path("empty.py").touch()
    with pytest.raises(InputError, match=words):
        neural_enkf.run(case(**changes))


def test_a_shipped_case_runs_by_its_name():
    assert neural_enkf.run("tanh", method="enkf", seed=2).attrs["seed"] == 2


def test_a_table_may_end_in_columns_without_a_heading():
    rows = [f"0.1,{x},h,{front(x - 0.4)},0.03" for x in (0.3, 0.4, 0.5)]
    results = []
    for ending in ("", ",,"):
        Path("table.csv").write_text(
            "".join(f"{row}{ending}\n" for row in ["time,x,variable,value,sigma", *rows])
        )
        results.append(neural_enkf.run(case(observations={"table": "table.csv"})))
    xr.testing.assert_equal(results[0].h, results[1].h)
