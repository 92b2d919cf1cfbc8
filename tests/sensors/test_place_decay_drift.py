"""An uncertain place, an AC-coupled sensor's decay, and a drifting zero."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import neural_enkf
from neural_enkf import InputError
from neural_enkf.sensors.response import Response

X = np.linspace(0, 1, 201)
FORM = xr.Dataset({"q": ("x", X)}, {"x": X})
PLACES = np.array([0.2, 0.5, 0.8])
TRUTH = {"height": 1.0, "speed": 1.0}


def wave(x, time, height, speed):
    """A front that enters at x = 0."""
    return 1 + height * (1 - np.tanh((x - speed * time) / 0.04)) / 2


def start(parameters):
    return advance(None, 0, 0, parameters)


def advance(state, t0, t1, parameters):
    return FORM.copy(data={"q": wave(X, t1, **parameters)})


def case_of(columns, **observations):
    sensors = pd.DataFrame({"name": list("abc"), "x": PLACES, "variable": "q", "sigma": 0.005} | columns)
    return {
        "model": {"start": start, "advance": advance},
        "members": 12,
        "prior": {"height": {"mean": 0.9, "std": 0.15}, "speed": {"mean": 0.97, "std": 0.04}},
        "estimate": ["height", "speed"],
        "check": False,
        "observations": {"sensors": sensors, "times": [1]} | observations,
    }


def twin(columns, **observations):
    """Run two members and the truth without assimilation, and with almost no noise."""
    case = case_of({"sigma": 1e-9} | columns, **{"sampling": 0.02} | observations)
    return case | {"members": 2, "truth": TRUTH}


def blind(case, **options):
    return neural_enkf.run(case | {"methods": {"none": {"traces": True}}}, method="none", **options)


def decayed(times, decay_time):
    """The true traces (time, sensor) after a high-pass, by a fine sum over the steps of the flow."""
    fine = np.linspace(0, times[-1], 4001)
    flow = wave(PLACES, fine[:, None], **TRUTH)
    ages = times[:, None] - (fine[1:] + fine[:-1]) / 2
    return flow[0] + np.where(ages > 0, np.exp(-np.abs(ages) / decay_time), 0) @ np.diff(flow, axis=0)


TIMES = np.arange(1, 51) / 50
CLEAN = wave(PLACES, TIMES[:, None], **TRUTH)
FAULTS = {
    "place": (
        wave(np.array([0.2, 0.5, 0.84]), TIMES[:, None], **TRUTH),
        {"place_std": [0, 0, 0.03]},
        "speed",
    ),
    "decay": (decayed(TIMES, 2), {"decay_time": 2}, "height"),
    "drift": (CLEAN + 0.1 * TIMES[:, None], {"drift_std": 0.1}, "height"),
}
TRUE_FAULTS = {"place_c": 0.84, "drift_a": 0.1, "drift_b": 0.1, "drift_c": 0.1}


@pytest.mark.parametrize("seed", [0, 1, pytest.param(2, marks=pytest.mark.slow)])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_gives_a_wrong_answer_unless_it_is_declared(fault, seed):
    readings, declared, spoilt = FAULTS[fault]
    noisy = np.random.default_rng(seed).normal(readings, 0.005)
    table = pd.DataFrame(noisy, pd.Index(TIMES, name="time"), list("abc"))

    ignored = neural_enkf.run(case_of({}, table=table), method="es-mda", seed=seed)[spoilt][-1, 1]
    assert abs(ignored.mean() - 1) > max(0.01, 10 * ignored.std(ddof=1))
    heeded = neural_enkf.run(case_of(declared, table=table), seed=seed)
    for name, true in (TRUTH | TRUE_FAULTS).items():
        if name in heeded:
            estimate = heeded[name][-1, 1]
            assert abs(estimate.mean() - true) < 3.5 * estimate.std(ddof=1) < 0.02


@pytest.mark.parametrize("response_time", [0, 0.1])
def test_the_response_to_a_step_and_a_ramp_is_exact_in_any_windows(response_time):
    times = np.r_[0, 0, np.sort(np.random.default_rng(0).uniform(0, 3, 9))]
    flow = np.c_[np.r_[2, np.full(10, 5)], 2 + times]
    lag = np.exp(-times / response_time) if response_time else np.zeros(11)
    factor = 0.7 / (0.7 - response_time)
    step = 2 + 3 * factor * (np.exp(-times / 0.7) - lag)
    ramp = 2 + factor * (0.7 * (1 - np.exp(-times / 0.7)) - response_time * (1 - lag))

    response = Response(np.full(2, response_time), np.full(2, 0.7))
    (_, whole), _ = response.followed((times, flow), None)
    np.testing.assert_allclose(whole[1:], np.c_[step, ramp][1:], atol=1e-10)
    _, memory = response.followed((times[:6], flow[:6]), None)
    (_, rest), _ = response.followed((times[5:], flow[5:]), memory)
    np.testing.assert_allclose(rest, whole[5:], atol=1e-12)


@pytest.mark.parametrize("times", [[1], [0.25, 0.5, 0.75, 1]])
def test_a_decay_follows_the_flow_between_sparse_readings_and_from_window_to_window(times, tmp_path):
    columns = {"decay_time (ms)": 500, "gain_std": 0.1, "zero_std": 0.1, "saturation_high": 1.6}
    states = blind(twin(columns, sampling=0.25, times=times), output=tmp_path)
    gains = [float(states[f"gain_{name}_true"]) for name in "abc"]
    zeros = [float(states[f"zero_{name}_true"]) for name in "abc"]
    expected = np.minimum(gains * decayed(states.trace_time.values, 0.5) + zeros, 1.6)
    np.testing.assert_allclose(states.trace_observation.T, expected, atol=1e-3)
    assert 0 < (expected == 1.6).sum() < 4


def test_a_decayed_reading_below_zero_is_not_called_impossible():
    def pulse(state, t0, t1, parameters):
        return FORM.copy(data={"q": (3 + X * parameters["height"]) * (5 if 0 < t1 < 0.5 else 1)})

    case = twin({"decay_time": 0.1})
    case["model"] = {"start": lambda parameters: pulse(None, 0, 0, parameters), "advance": pulse}
    readings = blind(case | {"positive": ["q"]}).trace_observation
    assert readings.notnull().all() and readings.min() < -5


@pytest.mark.parametrize("clock", [None, {"mean": -0.3}])
def test_a_drift_is_linear_up_to_the_last_used_reading_and_goes_on_in_a_forecast(clock):
    case = twin({"drift_std": [0, 0, 0.1]}, times=[0.2, 0.6], clock=clock) | {"forecast_to": 1}
    states = blind(case)
    times = states.trace_time.values
    flow = wave(0.8, np.maximum(times + (clock["mean"] if clock else 0), 0), **TRUTH)
    drift = float(states.drift_c_true) * times / 0.6
    np.testing.assert_allclose(states.trace_observation[2], flow + drift, atol=1e-6)

    table = pd.DataFrame(CLEAN, pd.Index(TIMES, name="time"), list("abc"))[:0.4]
    states = blind(case_of({"drift_std": [0, 0, 0.1]}, table=table)).isel(stage=0, cycle=0)
    np.testing.assert_allclose(states.trace.isel(sensor=2, trace_time=-1) - 1, states.drift_c, atol=1e-6)


def test_an_uncertain_place_stays_inside_the_domain():
    case = twin({"x": [0, 0.5, 0.99], "place_std": 0.05}, sampling=0.1) | {"members": 30}
    for seed in range(2):
        states = blind(case, seed=seed)
        assert states.place_a.min() >= -0.0026 and states.place_c.max() <= 1.0026  # half a cell
        assert states.place_a.max() > 0.05 and states.place_c.min() < 0.95
        for sensor, name in enumerate("abc"):
            place = float(states[f"place_{name}_true"])
            expected = wave(place, states.trace_time, **TRUTH)
            np.testing.assert_allclose(states.trace_observation[sensor], expected, atol=0.03)
            assert -0.0026 <= place <= 1.0026


def test_a_place_is_estimated_in_the_unit_of_its_column():
    case = twin({"place_std (cm)": [0, 0, 3]})
    sensors = case["observations"]["sensors"]
    case["observations"]["sensors"] = sensors.assign(**{"x (mm)": 1000 * sensors.pop("x")})

    def in_metres(state, t0, t1, parameters):
        return advance(state, t0, t1, parameters).assign_coords(x=("x", X, {"units": "m"}))

    case["model"] = {"start": lambda parameters: in_metres(None, 0, 0, parameters), "advance": in_metres}
    states = blind(case)
    place = float(states.place_c_true)
    assert 1 < abs(place - 800) < 120
    expected = wave(place / 1000, states.trace_time, **TRUTH)
    np.testing.assert_allclose(states.trace_observation[2], expected, atol=2e-3)


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"decay_time": 0.1, "response_time": 0.1}, r"decay_time '0\.1' must be above response_time"),
        ({"drift_std": -1}, "must be 0 or more"),
        ({"decay_time (kg)": 1}, "cannot be converted to 's'"),
        ({"place_std": 1000}, "far larger than the room"),
        ({"place_std": 0.01, "y": 0}, "the columns of place must be just x"),
    ],
)
def test_a_fault_that_makes_no_sense_is_refused(columns, cause):
    with pytest.raises(InputError, match=cause):
        blind(twin(columns))


@pytest.mark.parametrize("column", ["place_std", "decay_time", "drift_std"])
def test_no_filter_ignores_a_fault(column):
    with pytest.raises(InputError, match="heeded only along traces"):
        neural_enkf.run(twin({column: 0.1}), method="enkf")
    seen = {"variable": "q", "sensors": [0.5], "noise": {"absolute": 1}, "instrument": {column: 0.1}}
    with pytest.raises(InputError, match="heeded only along traces"):
        neural_enkf.run(twin({}) | {"observations": seen | {"times": [1]}}, method="enkf")

    forecast = xr.Dataset({"q": (["member", "x"], [X, 2 * X])}, {"x": X})
    table = pd.DataFrame({"x": [0.5], "variable": "q", "value": 1, "sigma": 1, column: 0.1})
    with pytest.raises(InputError, match=rf"{column} '0\.1' is heeded only by a smoother"):
        neural_enkf.analyse(forecast, table)
