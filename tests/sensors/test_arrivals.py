"""Times of arrival, with a front whose times are known exactly."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml
from conftest import ROOT, cli
from each_model import command, gas, water

import neural_enkf
from neural_enkf import InputError
from neural_enkf.sensors.crossings import Crossings

X = (np.arange(200) + 0.5) / 200
FORM = xr.Dataset({"h": ("x", X), "place": 0.0}, {"x": X})
PLACES = np.array([0.3, 0.5, 0.7, 0.9])
TRINITY = Path(os.environ.get("NEURAL_ENKF_DATA", "absent"), "trinity/radius.csv")


def with_front_at(place, parameters):
    profile = 1 + parameters["height"] * (0.5 - 0.5 * np.tanh((X - place) / 0.02))
    return FORM.copy(data={"h": profile, "place": place})


def start(parameters):
    return with_front_at(0.1, parameters)


def advance(state, t0, t1, parameters):
    return with_front_at(float(state.place) + parameters["speed"] * (t1 - t0), parameters)


def arrivals(**changes):
    """A front of the height 1 and the speed 2 is half way up at these times."""
    columns = {"name": list("abcd"), "x": PLACES, "variable": "h", "threshold": 1.5}
    return pd.DataFrame(columns | {"time": (PLACES - 0.1) / 2, "sigma": 0.004} | changes)


def front(table=None, speed=1.8, observations=(), **changes):
    return {
        "model": {"start": start, "advance": advance},
        "members": 10,
        "prior": {"speed": {"mean": speed, "std": 0.2, "log": True}},
        "known": {"height": 1},
        "estimate": ["speed"],
        "check": False,
        "observations": {"arrivals": arrivals() if table is None else table} | dict(observations),
    } | changes


def estimate(states, name="speed"):
    values = states[name][-1, 1]
    return float(values.mean()), float(values.std(ddof=1))


def test_a_crossing_is_timed_between_samples_in_either_direction_however_they_are_cut():
    times = np.linspace(0, 1, 11)
    gaps = np.transpose([times - 0.33, 0.77 - times, -2 + times, np.cos(9 * times)])
    first = Crossings.starting_at(0, gaps[0])
    whole = first.after(times, gaps)
    np.testing.assert_allclose(whole.times, [0.33, 0.77, np.nan, np.pi / 18], atol=0.003)
    assert (whole.least_shares[2], whole.nearest_times[2]) == (0.5, 1)
    cut = first.after(times[:4], gaps[:4]).after(times[4:], gaps[4:])
    np.testing.assert_array_equal(cut.times, whole.times)


@pytest.mark.parametrize("observations", [{}, {"interval": 0.1}])
def test_arrivals_alone_give_the_posterior_of_least_squares(observations):
    states = neural_enkf.run(front(observations=observations))
    times = (PLACES - 0.1) / 2
    spread_of_log = (np.sum((times / 0.004) ** 2) + 1 / 0.2**2) ** -0.5
    mean, spread = estimate(states)
    assert mean == pytest.approx(2, abs=0.002)
    assert spread == pytest.approx(2 * spread_of_log, rel=0.25)  # the passes end that near
    assert list(states.sensor_variable) == ["arrival"] * 4
    members_times = states.trace.sel(stage="analysis").max("trace_time")
    np.testing.assert_allclose(members_times, (PLACES - 0.1) / states.speed.values[-1, 1, :, None], atol=2e-4)


@pytest.mark.parametrize("method", ["smoother", "es-mda", "least-squares"])
@pytest.mark.parametrize(("speed", "count"), [(0.5, 1), (0.5, 4), (6, 1)])
def test_members_that_are_all_late_or_all_early_are_pulled_the_right_way(speed, count, method):
    states = neural_enkf.run(front(arrivals().iloc[-count:], speed), method=method)
    assert estimate(states)[0] == pytest.approx(2, rel=0.03)


def test_a_front_too_low_for_its_threshold_is_pulled_up():
    prior = {"height": {"mean": 0.3, "std": 0.25, "log": True}}
    states = neural_enkf.run(front(prior=prior, known={"speed": 2}, estimate=["height"]))
    assert states.height[0, 0].max() < 0.5 < states.height[-1, 1].min()


def test_a_member_whose_front_starts_beyond_the_sensor_is_early_and_not_late():
    model = {"start": lambda parameters: with_front_at(parameters["first"], parameters), "advance": advance}
    case = front(arrivals().iloc[:1], model=model, known={"height": 1, "speed": 2}, estimate=["first"])
    states = neural_enkf.run(case | {"members": 20, "prior": {"first": {"mean": 0.25, "std": 0.15}}})
    assert (states.first[0, 0] > PLACES[0]).any()
    assert estimate(states, "first")[0] == pytest.approx(0.1, abs=0.01)


def test_a_threshold_that_no_member_reaches_is_named(caplog):
    neural_enkf.run(front(arrivals(threshold=[1.5, 1.5, 15, 1.5])))
    assert "no member crosses the threshold of c" in caplog.text


def test_arrivals_go_with_traces_and_a_clock_and_may_be_withheld(tmp_path, caplog):
    caplog.set_level("INFO")
    times = np.arange(-0.18, 0.1, 0.01)
    trace = pd.DataFrame({"time": times, "g": 1.5 - 0.5 * np.tanh((0.3 - 2 * (times + 0.2)) / 0.02)})
    seen = {"table": trace, "sensors": pd.DataFrame([{"name": "g", "x": 0.4, "variable": "h", "sigma": 0.1}])}
    seen |= {"clock": {"mean": 0.21, "std": 0.02}, "interval": 0.1, "withheld": ["b"]}
    states = neural_enkf.run(
        front(arrivals(time=(PLACES - 0.1) / 2 - 0.2), observations=seen), output=tmp_path
    )
    for name, true in (("speed", 2), ("clock", 0.2)):
        mean, spread = estimate(states, name)
        assert abs(mean - true) < spread < 0.03 * true
    assert "arrivals: 3 of 4 are used; 1 are withheld" in caplog.text
    assert {"arrival along withheld traces", "h along used traces"} <= set(
        pd.read_csv(tmp_path / "metrics.csv").variable
    )
    assert {"arrivals.png", "sensors.png"} <= {path.name for path in (tmp_path / "figures").iterdir()}


def test_a_wrong_model_is_followed_window_by_window():
    places = np.linspace(0.15, 0.9, 16)
    times = np.where(places < 0.4, (places - 0.1) / 2, 0.15 + (places - 0.4) / 1.6)
    table = pd.DataFrame({"x": places, "variable": "h", "threshold": 1.5, "time": times, "sigma": 0.002})

    def moved(state, t0, t1, parameters):
        return state.copy(data={"h": np.interp(X - parameters["speed"] * (t1 - t0), X, state.h.values)})

    model = {"start": lambda parameters: start(parameters).drop_vars("place"), "advance": moved}
    states = neural_enkf.run(front(table, model=model, observations={"interval": 0.1}))
    assert "model_error" in states
    errors = (states.trace.mean("member") - states.trace_observation).max("trace_time")
    assert abs(errors.sel(stage="analysis")).mean() < 0.004


@pytest.mark.parametrize("model", [gas, water, command])
def test_a_twin_experiment_takes_its_arrivals_from_the_true_run(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    case, true, variable, *_ = model(tmp_path)
    table, end = {
        gas: ({"x": [0.62, 0.66], "threshold": 0.2, "sigma": 0.001}, 0.15),
        water: ({"x": [9, 10], "y": 1.8, "threshold": 0.04, "sigma": 0.005}, 2),
        command: ({"name": ["near", "far"], "x": [0.45, 0.6], "threshold": 1.5, "sigma": 0.003}, 0.4),
    }[model]
    if model is command:
        case["model"]["traces"] = "probes/*.csv"
        case["members"] = 4
    (name,) = case["estimate"]
    case["known"] = case.get("known", {}) | {key: true[key] for key in case["prior"] if key != name}
    case |= {"prior": {name: case["prior"][name]}, "truth": true, "forecast_to": None}
    case["observations"] = {"arrivals": pd.DataFrame(table | {"variable": variable}), "end": end}
    states = neural_enkf.run(case, output="run" if model is command else None)
    mean, spread = estimate(states, name)
    assert abs(mean - true[name]) < 3 * spread < 1.5 * float(states[name][0, 0].std())


def test_units_and_decimal_commas_are_heeded(tmp_path):
    rows = [
        f"{name};{x};h;1,5;{500 * (x - 0.1):.1f};4000".replace(".", ",")
        for name, x in zip("abcd", PLACES, strict=True)
    ]
    (tmp_path / "front.csv").write_text(
        "\n".join(["Shot 7", "Name;X;Variable;Threshold;Time (ms);Sigma (us)", *rows])
    )
    case = front(tmp_path / "front.csv", observations={"time_unit": "s"})
    assert estimate(neural_enkf.run(case)) == pytest.approx(estimate(neural_enkf.run(front())))


@pytest.mark.parametrize(
    ("case", "words"),
    [
        (
            front(arrivals(time=[0.1, -1, 0.3, 0.4])),
            "arrivals, row 1: its time is not after the flow's start",
        ),
        (front(arrivals(sigma=[1, 1, 0, 1])), "row 2: sigma '0' must be a number above zero"),
        (front(arrivals(threshold=np.nan)), "row 0: threshold 'nan' must be a number"),
        (front(arrivals(name="front")), "row 1: name 'front' is given twice"),
        (front(arrivals(x=[0.3, 0.5, 7, 0.9])), "arrivals, row 2: x '7.0'"),
        (front(arrivals(zero_std=0.1)), "zero_std '0.1' has no use for an arrival"),
        (front(arrivals().drop(columns="time")), "observations.end: is missing"),
        (front(arrivals(time=np.nan), observations={"end": 1}), "has no times, and there is no truth"),
        (front(arrivals().iloc[:0]), "lists no arrival"),
        (front("absent.csv"), "observations.arrivals: there is no file"),
        (
            front(
                arrivals(variable=["h", "h", "q", "h"]),
                observations={"variable": "h", "sensors": [0.5], "noise": {"absolute": 1}, "times": [0.4]},
                truth={"speed": 2},
            ),
            "observations.arrivals, row 2: variable 'q'",
        ),
    ],
)
def test_a_mistake_is_named(case, words):
    with pytest.raises(InputError, match=words):
        neural_enkf.run(case)


def test_a_filter_says_that_it_cannot_use_them():
    with pytest.raises(InputError, match=r"morphing is a filter, .* cannot use them; use smoother"):
        neural_enkf.run(front(), method="morphing")


@pytest.mark.slow
def test_the_example_finds_its_blasts_energy(tmp_path):
    result = cli("run", ROOT / "examples/blast-energy/blast.yaml", "-o", tmp_path)
    assert result.exit_code == 0 and "warning" not in result.stderr
    energy = pd.read_csv(tmp_path / "parameters.csv", index_col=0).loc["energy"]
    assert abs(energy.posterior - 4.2e6) < 3 * energy["posterior spread"] < 0.05 * 4.2e6


@pytest.mark.skipif(
    not TRINITY.exists(), reason="needs Taylor's table as trinity/radius.csv in NEURAL_ENKF_DATA"
)
@pytest.mark.parametrize("seed", range(3))
def test_taylors_photographs_give_trinitys_energy(seed):
    """The radii are from G. I. Taylor, Proc. R. Soc. A 201, 175-186 (1950), who took air of 1.25 kg/m³."""
    photographs = pd.read_csv(TRINITY)
    times = photographs.time_ms / 1e3
    half_jumps = 1.25 * (0.4 * photographs.radius_m / times) ** 2 / 2.4  # of a strong shock that fast
    table = {
        "x": photographs.radius_m,
        "variable": "p",
        "threshold": half_jumps,
        "time": times,
        "sigma": 0.05 * times,
    }
    case = yaml.safe_load((ROOT / "examples/blast-energy/blast.yaml").read_text())
    air = {"pressure": 1.01325e5, "temperature": 282.4}
    case["tube"]["sections"] = [air | {"length": 1, "energy": "energy"}, air | {"length": 199}]
    case["tube"]["cells"] = 400
    case["prior"]["energy"] = {"mean": 2e13, "std": 1.5, "log": True}
    case |= {"reference": {}, "observations": {"arrivals": pd.DataFrame(table)}}
    energy, _ = estimate(neural_enkf.run(case, seed=seed), "energy")
    assert energy == pytest.approx(7.2e13, rel=0.15)


def test_the_lag_of_a_trace_leaves_the_arrivals_beside_it_alone():
    """The front slows down, which the model cannot do. So the gauge's trace gets a lag."""
    times = np.linspace(0.004, 0.4, 100)
    travelled = 2 * times - 0.3 * times**2
    gauge = 1.5 - 0.5 * np.tanh((0.6 - travelled) / 0.02)
    table = pd.DataFrame({"time": times, "x": 0.7, "variable": "h", "value": gauge, "sigma": 0.005})
    timed = arrivals().assign(time=np.interp(PLACES - 0.1, travelled, times))
    states = neural_enkf.run(front(timed, observations={"table": table, "interval": 1}))
    assert "trace_model" in states
    arrived = states.isel(stage=1, sensor=states.sensor_variable.values == "arrival")
    errors = (arrived.trace - arrived.trace_observation).max("trace_time")
    assert abs(errors.mean("member")[:3]).max() < 0.006 and errors.std("member").max() < 0.02
