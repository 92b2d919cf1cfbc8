"""Whole traces: `smoother` and `es-mda`, against Kalman theory and on flows with fronts."""

import logging
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import bits
from ring import X, advance, errors, measured, ring, start

import neural_enkf
from neural_enkf.runs.checkpoints import Checkpoints


@pytest.fixture(scope="module")
def right():
    return neural_enkf.run(ring())


@pytest.fixture(autouse=True)
def hears(caplog):
    caplog.set_level(logging.INFO)


@pytest.mark.parametrize(("method", "members", "tolerance"), [("smoother", 12, 1e-5), ("es-mda", 300, 0.25)])
def test_a_linear_problem_gives_the_kalman_smoother(method, members, tolerance):
    """The reference filters forward, and then goes back by Rauch, Tung and Striebel's recursion."""
    x, step, sigma = np.arange(3.0), np.array([[0.9, 0.2, 0], [-0.2, 0.9, 0.1], [0, -0.1, 1]]), 0.3
    values = np.linalg.matrix_power(step, 1) @ [1.5, 0, 1] @ [1, 0, 0] + np.random.default_rng(0).normal(
        0, 0.2, 4
    )
    mean, covariance, history = np.ones(3), np.eye(3), []
    for value in values:
        ahead = mean, covariance = step @ mean, step @ covariance @ step.T
        gain = covariance[:, 0] / (covariance[0, 0] + sigma**2)
        mean, covariance = mean + gain * (value - mean[0]), covariance - np.outer(gain, covariance[0])
        history.append((*ahead, mean, covariance))
    expected = [(mean, covariance)]
    for (*_, own, spread), (ahead, ahead_spread, *_) in zip(history[-2::-1], history[:0:-1], strict=True):
        back = spread @ step.T @ np.linalg.inv(ahead_spread)
        later, later_spread = expected[0]
        expected.insert(
            0, (own + back @ (later - ahead), spread + back @ (later_spread - ahead_spread) @ back.T)
        )

    form = xr.Dataset({"q": ("x", x)}, {"x": x})
    model = {
        "start": lambda own: form.copy(data={"q": [own[name] for name in "abc"]}),
        "advance": lambda state, t0, t1, own: form.copy(data={"q": step @ state.q.values}),
    }
    table = pd.DataFrame({"time": [1, 2, 3, 4], "x": 0, "variable": "q", "value": values, "sigma": sigma})
    prior = {name: {"mean": 1, "std": 1} for name in "abc"}
    case = {
        "model": model,
        "members": members,
        "prior": prior,
        "observations": {"table": table, "interval": 2},
    }
    states = neural_enkf.run(case, method=method)
    for analysis, (mean, covariance) in zip(states.q[:, 1].values, expected[1::2], strict=True):
        spreads = np.sqrt(np.diag(covariance))
        np.testing.assert_allclose(analysis.mean(axis=0) / spreads, mean / spreads, atol=tolerance)
        scale = np.outer(spreads, spreads)
        np.testing.assert_allclose(np.cov(analysis.T) / scale, covariance / scale, atol=tolerance)
    assert states.attrs["solver_runs"] == members * (2 if method == "smoother" else 5)


@pytest.mark.slow
def test_a_right_model_gets_no_model_error_and_its_parameters_are_found(right):
    assert right.attrs["method"] == "smoother" and "model_error" not in right
    assert right.attrs["solver_runs"] <= 5 * 14 and errors(right)[0].max() < 0.005
    assert right.trace.dims == ("stage", "member", "sensor", "trace_time") and right.trace_time.size == 80
    for name, true in ring()["truth"].items():
        found = right[name][-1, 1]
        assert abs(found.mean() - true) < 3.5 * found.std() < 0.4 * right[name][0, 0].std()
    np.testing.assert_allclose(right.trace[:, :, :, 19::20].transpose("trace_time", ...), right.predicted)
    np.testing.assert_array_equal(right.trace[0], neural_enkf.run(ring(), method="none").trace[0])


@pytest.mark.slow
def test_a_wrong_model_is_followed_with_an_honest_spread(caplog):
    ratios, trust = [], []
    for seed in range(3):
        ours, rival = (
            neural_enkf.run(ring(truth={"gain": 0.15}), method=m, seed=seed) for m in ("smoother", "es-mda")
        )
        ratios.append(errors(ours)[0][-1] / errors(rival)[0][-1])
        trust.append(errors(ours)[0][1:].mean() / errors(ours)[1][1:].mean())
        assert ours.model_error[-1] > 0
        for name in ("place", "speed"):  # they are constants
            assert (ours[name][:, 1] == ours[name][0, 1]).all()
    assert np.median(ratios) < 0.75 and 0.4 < np.median(trust) < 2.5 and "the updated ones" in caplog.text


@pytest.mark.slow
def test_a_source_that_no_member_has_spoils_nothing_before_it_and_widens_the_band_after():
    error, spread = errors(neural_enkf.run(ring(truth={"source": 0.6})))
    assert error[:2].max() < 0.015 and error[-1] < 3 * spread[-1]


@pytest.mark.slow
def test_no_forecast_has_seen_its_windows_readings_and_a_withheld_sensor_plays_no_part():
    twin = neural_enkf.run(ring(truth={"gain": 0.15}), method="none")

    def run(change):
        case = measured(twin, change)
        case["observations"]["withheld"] = ["q2"]
        return neural_enkf.run(
            case | {"methods": {"smoother": {"model_error": {"length": 0.3, "displacement": 0.03}}}}
        )

    usual, other = run(lambda table: table), run(lambda table: table.assign(q2=1.5 * table.q2))
    xr.testing.assert_equal(usual.q, other.q)
    late = run(lambda table: table.assign(q0=table.q0 + 0.03 * (table.index > 1.51)))
    np.testing.assert_array_equal(usual.q[:, 0], late.q[:, 0])
    assert not np.array_equal(usual.q[-1, 1], late.q[-1, 1])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda table: table.assign(q1=1.0), "q1 seems dead from 0.025"),
        (lambda table: table.assign(q1=table.q1.mask(table.index > 0.61, 1.02)), "q1 seems dead from 0.625"),
        (lambda table: table.assign(q1=0.0), "q1 has readings that no flow"),
        (
            lambda table: table.assign(q1=table.q1.mask(table.index == table.index[30], 7)),
            "q1 has 1 lone spikes",
        ),
        (
            lambda table: table.assign(q1=table.q1.mask(table.index == table.index[30], -9999)),
            "no model error",
        ),
        (lambda table: table.assign(q1=table.q1 + 0.3), "q1 disagrees with the others"),
    ],
)
def test_a_broken_sensor_is_named_and_does_little_harm(right, change, words, caplog):
    states = neural_enkf.run(measured(right, change))
    assert words in caplog.text and "model_error" not in states and errors(states)[0].max() < 0.008


def test_the_solver_runs_can_be_capped(caplog):
    for most, follows in ((3, False), (8, True)):
        spans = []

        def counted(state, t0, t1, parameters, spans=spans):
            spans.append(0 if parameters["gain"] else t1 - t0)
            return advance(state, t0, t1, parameters)

        case = ring(counted, {"gain": 0.15}, methods={"smoother": {"most_runs": most}}, check=False)
        states = neural_enkf.run(case)
        assert (
            sum(spans) / 2 == pytest.approx(states.attrs["solver_runs"])
            and sum(spans) / 2 <= 14 * most + 1e-6
        )
        assert bool(states.model_error.any()) == follows
    assert "raise most_runs" in caplog.text


def wrong_table():
    twin = neural_enkf.run(ring(truth={"gain": 0.1}, members=2, check=False), method="none")
    return measured(twin) | {"members": 10, "check": False}


@pytest.mark.slow
def test_a_forecast_changes_nothing_before_it_and_later_readings_change_no_stored_forecast():
    case = wrong_table() | {"methods": {"smoother": {"most_runs": 9}}}
    case["observations"] |= {"end": 1.5}
    short, long = neural_enkf.run(case), neural_enkf.run(case | {"forecast_to": 2})
    assert short.model_error.any() and long.time.size == 4
    cut = long.isel(cycle=slice(3), trace_time=slice(short.trace_time.size))
    xr.testing.assert_equal(short.drop_vars("seconds"), cut.drop_vars("seconds"))

    table = case["observations"]["table"]
    case["observations"] |= {"table": table.add(0.1 * (table.index > 1.01), axis=0)}
    other = neural_enkf.run(case | {"forecast_to": 2})
    xr.testing.assert_equal(other.q[:3, 0], long.q[:3, 0])
    assert not other.q[0, 1].equals(long.q[0, 1])


@pytest.mark.slow
def test_a_parameter_drifts_only_if_the_user_lets_it():
    case = wrong_table()
    case["prior"]["speed"] |= {"drift": 0.1}
    states = neural_enkf.run(case)
    speeds = states.speed[:, 1].mean("member")
    assert speeds[-1] - speeds[1] > 0.04  # the true speed gains 0.1 in that time
    assert (states.height[:, 1] == states.height[0, 1]).all()
    assert 0 < states.systematic.sel(fitted_parameter="height") <= states.height[-1, 1].std(ddof=1)


def test_a_failed_pass_is_taken_back_and_a_resumed_run_remembers_that(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("neural_enkf.reports.pictures.run_pictures.draw_run", lambda *_: None)
    heights = []

    def choosy(parameters):
        heights.append(parameters["height"])
        if len(set(heights)) in range(10, 18) and heights.count(heights[-1]) == 1:  # in the second pass
            raise OverflowError
        return start(parameters)

    case = ring(members=8, check=False, model={"start": choosy, "advance": advance, "retries": 0})
    whole = neural_enkf.run(case)
    assert "pass 2 has failed, and is taken back" in caplog.text
    assert whole.height[-1, 1].notnull().all() and abs(whole.height[-1, 1].mean() - 1) < 0.03

    save = Checkpoints.save

    def save_and_stop(self, name, value):
        save(self, name, value)
        if name == "pass-2":
            raise KeyboardInterrupt

    heights.clear()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoints, "save", save_and_stop)
        neural_enkf.run(case, output=tmp_path)
    xr.testing.assert_equal(neural_enkf.run(case, output=tmp_path).q, whole.q)


def test_a_model_that_has_stopped_working_ends_the_run_and_is_not_taken_for_a_bad_step():
    calls = []

    def dying(state, t0, t1, parameters):
        calls.append(t0)
        if len(calls) > 700:
            raise OSError("the licence has expired")
        return advance(state, t0, t1, parameters)

    with pytest.raises(neural_enkf.SolverError, match="the licence has expired"):
        neural_enkf.run(ring(dying, members=6, check=False))


def test_lost_members_are_survived_in_the_passes_and_in_the_windows():
    calls = []

    def fragile(state, t0, t1, parameters):
        calls.append(t0)
        if len(calls) in (1500, 3000, 8500):
            raise OverflowError
        return advance(state, t0, t1, parameters)

    case = ring(fragile, {"gain": 0.15})
    case["model"]["retries"] = 0
    states = neural_enkf.run(case)
    blind = neural_enkf.run(ring(truth={"gain": 0.15}), method="none")
    assert (
        int(states.speed[-1, 1].isnull().sum()) == 3 and errors(states)[0][-1] < 0.75 * errors(blind)[0][-1]
    )


@pytest.mark.slow
@pytest.mark.parametrize("moment", ["members-pass0-0002", "pass-1", "cycle-pass2-0004", "members-0003"])
def test_a_run_that_is_cut_off_in_any_pass_resumes_to_the_same_bits(moment, tmp_path, monkeypatch):
    monkeypatch.setattr("neural_enkf.reports.pictures.run_pictures.draw_run", lambda *_: None)
    monkeypatch.setattr("neural_enkf.runs.smoothing.SECONDS_UNSAVED", 0)
    case, save = ring(truth={"gain": 0.15}, members=8), Checkpoints.save

    def save_and_stop(self, name, value):
        save(self, name, value)
        if name == moment:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoints, "save", save_and_stop)
        neural_enkf.run(case, output=tmp_path)
    saved = []
    monkeypatch.setattr(
        Checkpoints, "save", lambda self, name, value: (saved.append(name), save(self, name, value))
    )
    neural_enkf.run(case, output=tmp_path, threads=2)
    assert "cycle-pass0-0002" not in saved and not Path(tmp_path, "checkpoints").exists()
    xr.testing.assert_identical(bits(tmp_path), neural_enkf.run(case).drop_vars("seconds"))


def test_quick_cycles_share_a_checkpoint_and_ctrl_c_loses_none_of_them(tmp_path, monkeypatch):
    monkeypatch.setattr("neural_enkf.runs.smoothing.SECONDS_UNSAVED", 1e9)
    monkeypatch.setattr("neural_enkf.reports.pictures.run_pictures.draw_run", lambda *_: None)
    starts, stop_at = [], [1.5]

    def counted(state, t0, t1, parameters):
        if t0 in stop_at:
            raise KeyboardInterrupt
        starts.append(t0)
        return advance(state, t0, t1, parameters)

    case = ring(counted, members=6, check=False, methods={"es-mda": {"most_runs": 2}})
    with pytest.raises(KeyboardInterrupt):
        neural_enkf.run(case, method="es-mda", output=tmp_path)
    saved = sorted(path.name for path in tmp_path.glob("checkpoints/*.npz"))
    assert saved == ["cycle-pass0-0003.npz", "members-pass0-0003.npz"]

    stop_at.clear()
    starts.clear()
    resumed = neural_enkf.run(case, method="es-mda", output=tmp_path)
    assert starts.count(1.0) == 6  # in the second pass alone
    undisturbed = neural_enkf.run(case, method="es-mda")
    xr.testing.assert_identical(resumed.drop_vars("seconds"), undisturbed.drop_vars("seconds"))


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (lambda state: state.where(state.x < 0.95), "missing"),
        (lambda state: 0 * state, "zero throughout"),
        (lambda state: state.assign_coords(x=state.x + 0.01), "its coordinate x differs"),
        (lambda state: state.isel(x=slice(70)), "has the shape {'x': 70}"),
    ],
)
def test_a_member_that_breaks_in_a_later_window_is_dropped(fault, cause):
    case = ring(members=6, check=False, methods={"es-mda": {"most_runs": 2}})
    broken_speed = float(neural_enkf.run(case, method="none").speed[0, 0, 2])

    def breaking(state, t0, t1, parameters):
        state = advance(state, t0, t1, parameters)
        return fault(state) if t1 == 1.5 and parameters["speed"] == broken_speed else state

    states = neural_enkf.run(case | {"model": {"start": start, "advance": breaking}}, method="es-mda")
    assert states.speed[:, 0, 2].isnull().values.tolist() == [False, False, True, True]
    assert "member-002" in states.attrs["lost_members"] and cause in states.attrs["lost_members"]


def test_a_smoother_that_stores_moments_stores_those_of_its_members():
    case = ring(members=6, check=False, methods={"es-mda": {"most_runs": 3}})
    whole = neural_enkf.run(case, method="es-mda")
    moments = neural_enkf.run(case | {"store": "moments"}, method="es-mda")
    np.testing.assert_allclose(moments.q_average, whole.q.mean("member"), rtol=1e-6)
    xr.testing.assert_equal(moments.rank_histogram, whole.rank_histogram)


def test_a_grid_that_moves_is_read_where_it_is_at_each_windows_end():
    def on_cells(parameters):
        return xr.Dataset({"q": ("cell", 1 + X * parameters["height"]), "x": ("cell", X)})

    def moving(state, t0, t1, parameters):
        return state.assign(x=state.x + 0.04 * (t1 - t0))

    case = ring(members=6, check=False, periodic={}, methods={"es-mda": {"most_runs": 2}})
    states = neural_enkf.run(case | {"model": {"start": on_cells, "advance": moving}}, method="es-mda")
    expected = 1 + states.height * (states.sensor_x - 0.04 * states.time)
    np.testing.assert_allclose(states.predicted, expected.transpose(*states.predicted.dims))
