"""Sensors as they are, errors that are correlated, and forecasts beyond the last reading."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import cli
from ring import errors, measured, ring

import neural_enkf
from neural_enkf import InputError


def short(**observations):
    case = ring(members=16)
    return case | {"observations": case["observations"] | {"end": 1} | observations}


@pytest.fixture(scope="module")
def clean():
    """What perfect sensors would read, very often."""
    states = neural_enkf.run(
        short(sampling=0.0025, noise={"absolute": 1e-9}, end=1.1) | {"members": 2}, method="none"
    )
    return states.trace_time.values, states.trace_observation.values


def slow(times, values):
    """A response time of 0.04, by convolution."""
    kernel = np.exp(-np.arange(200) * 0.0025 / 0.04) * np.r_[0.5, np.ones(199)]
    return np.convolve(np.r_[np.full(199, values[0]), values], kernel / kernel.sum(), "valid")


@pytest.mark.parametrize(
    ("fault", "declared", "spoilt", "found"),
    [
        (lambda t, y: y + 0.1, {"instrument": {"zero_std": 0.1}}, "height", {"zero_q1": 0.1}),
        (lambda t, y: 1.1 * y, {"instrument": {"gain_std": 0.1}}, "height", {"gain_q1": 1.1}),
        (lambda t, y: np.interp(t + 0.03, t, y), {"clock": {"std": 0.03}}, "place", {}),
        (slow, {"instrument": {"response_time": 0.04}}, "place", {}),
        (lambda t, y: y.clip(0, 1.5), {"instrument": {"saturation_high": 1.5}}, "height", {}),
    ],
    ids=["zero", "gain", "clock", "response", "saturation"],
)
def test_a_sensors_fault_gives_a_wrong_answer_unless_it_is_declared(clean, fault, declared, spoilt, found):
    times, noise = np.arange(1, 81) * 0.0125, np.random.default_rng(0).normal(0, 0.005, (3, 80))
    columns = [np.interp(times, clean[0], fault(clean[0], trace)) for trace in clean[1]] + noise
    table = pd.DataFrame(columns.T, pd.Index(times, name="time"), ["q0", "q1", "q2"])
    case, true = (
        short(table=table, sampling=None, noise={"absolute": 0.005}, interval=1),
        ring()["truth"][spoilt],
    )
    ignored = neural_enkf.run(case, method="es-mda")[spoilt][-1, 1]
    heeded = neural_enkf.run(case | {"observations": case["observations"] | declared})
    assert abs(ignored.mean() - true) > max(0.02, 10 * ignored.std())
    assert abs(heeded[spoilt][-1, 1].mean() - true) < 3.5 * heeded[spoilt][-1, 1].std(ddof=1) < 0.1
    for name, value in found.items():
        assert float(heeded[name][-1, 1].mean()) == pytest.approx(value, abs=0.005)


@pytest.mark.slow
def test_a_twin_experiment_draws_its_sensors_faults_and_reports_their_estimates(tmp_path):
    (tmp_path / "sensors.csv").write_text(
        "name,x,variable,sigma,Zero Std,gain_std\nin let,0.1,q,0.01,0.1,\nB,0.6,q,0.01,,0.1\n"
    )
    case = short(
        sensors=tmp_path / "sensors.csv", variable=None, noise=None, clock={"mean": -0.05, "std": 0.03}
    )
    case["known"]["place"] = case["prior"].pop("place") and 0.2
    neural_enkf.run(case | {"estimate": ["speed"]}, output=tmp_path / "run")
    table = pd.read_csv(tmp_path / "run/parameters.csv", index_col=0)
    assert list(table.index) == ["speed", "clock", "gain_B", "zero_in_let"]
    assert (abs(table.posterior - table.truth) < 4 * table["posterior spread"]).all()
    assert (table["posterior spread"] < 0.2 * table["prior spread"]).all()
    with pytest.raises(InputError, match="heeded only along traces"):
        neural_enkf.run(case | {"estimate": []}, method="morphing")


@pytest.mark.slow
def test_ten_times_the_sampling_rate_shrinks_the_band_only_if_it_brings_news(clean):
    def spread(rate, repeats):
        times, spreads = np.arange(1, 40 * rate + 1) / (40 * rate), []
        for seed in range(3):
            noise = (
                np.random.default_rng(seed)
                .normal(0, 0.02, (3, times.size // repeats))
                .repeat(repeats, axis=1)
            )
            columns = [np.interp(times, clean[0], trace) for trace in clean[1]] + noise
            table = pd.DataFrame(columns.T, pd.Index(times, name="time"), ["q0", "q1", "q2"])
            case = short(table=table, sampling=None, interval=1) | {
                "members": 10,
                "methods": {"smoother": {"most_runs": 4}},
            }
            spreads.append(float(neural_enkf.run(case).height[-1, 1].std()))
        return np.median(spreads)

    usual = spread(1, 1)
    assert spread(10, 10) > 0.8 * usual > 2 * spread(10, 1)


def test_errors_that_are_correlated_in_space_leave_the_kalman_filters_spread_or_more(tmp_path):
    x, random = np.linspace(0, 1, 30), np.random.default_rng(0)
    members = random.normal(size=(40, 3)) @ np.array([x**0, x, np.cos(5 * x)])
    forecast, covariance = xr.Dataset({"q": (["member", "x"], members)}, {"x": x}), np.cov(members.T)
    table = pd.DataFrame({"x": x, "variable": "q", "value": 1 + x, "sigma": 0.5})
    noise = 0.25 * np.exp(-((x - x[:, None]) ** 2) / (2 * 0.1**2))
    exact = np.sqrt(np.diag(covariance - covariance @ np.linalg.solve(covariance + noise, covariance)))
    analysis, naive = (
        neural_enkf.analyse(
            forecast, table, method="enkf", settings={"update": "etkf"}, correlation_length=length
        ).q
        for length in (0.1, None)
    )
    assert (exact <= analysis.std("member", ddof=1)).all() and (
        analysis.std("member", ddof=1) < 1.6 * exact
    ).all()
    assert naive.std("member", ddof=1).mean() < 0.6 * exact.mean()

    forecast.to_netcdf(tmp_path / "forecast.nc")
    table.to_csv(tmp_path / "table.csv", index=False)
    arguments = [
        "analyse",
        tmp_path / "forecast.nc",
        tmp_path / "table.csv",
        "-o",
        tmp_path / "a.nc",
        "--correlation-length",
    ]
    assert cli(*arguments, 0.1, "--method", "enkf").exit_code == 0
    np.testing.assert_allclose(xr.load_dataset(tmp_path / "a.nc").q.mean("member"), analysis.mean("member"))
    assert "correlation_length: must be greater than 0" in cli(*arguments, -1).stderr
    with pytest.raises(InputError, match=r"gain_std '0\.1' is heeded only by a smoother"):
        neural_enkf.analyse(forecast, table.assign(gain_std=0.1))


def test_sensors_that_share_their_errors_count_as_one_along_traces_too():
    one, three = (neural_enkf.run(short(sensors=[0.45] * count, correlation_length=0.1)) for count in (1, 3))
    assert float(three.height[-1, 1].std() / one.height[-1, 1].std()) == pytest.approx(1, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["smoother", "es-mda", "morphing"])
def test_a_forecast_is_scored_on_the_later_readings_and_never_uses_them(method, tmp_path):
    twin = neural_enkf.run(ring(truth={"gain": 0.1}), method="none")

    def run(change, **options):
        case = measured(twin, change) | {"forecast_to": 2, "baseline": False}
        case["observations"] |= {"end": 1.5, "interval": 0.25}
        if method == "morphing":
            case["methods"] = {method: {"model_error": {"length": 0.3, "displacement": 0.02}}}
        return neural_enkf.run(case, method=method, **options)

    states, other = (
        run(lambda table: table, output=tmp_path),
        run(lambda table: table.mul(1 + 0.2 * (table.index > 1.51), axis=0)),
    )
    np.testing.assert_array_equal(states.q, other.q)
    assert list(states.time[-3:]) == [1.5, 1.75, 2] and "later" in (tmp_path / "scores.csv").read_text()
    error, spread = errors(states)
    assert (error[-1] < 3 * spread[-1] and spread[-1] > 1.2 * spread[-3]) == (method != "es-mda")
