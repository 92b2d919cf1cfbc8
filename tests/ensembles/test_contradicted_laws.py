"""A law that was found in the members is a proposal, which the user and the readings both outrank."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import cli
from fronts import PLACES, X, analysed, profile

import neural_enkf
from neural_enkf import InputError
from neural_enkf.ensembles.datasets.options import StateOptions
from neural_enkf.ensembles.formats.loading import LoadedEnsemble
from neural_enkf.ensembles.problem import Problem
from neural_enkf.sensors.contradictions import find_contradiction, without_contradicted_laws
from neural_enkf.sensors.excesses import Excess
from neural_enkf.sensors.placement import observed_by, placed_sensors
from neural_enkf.sensors.tables.table import Table

MEMBERS = 40
MIDDLE = X[50]
SHAPE = np.maximum(1 - ((X - MIDDLE) / 0.2) ** 2, 0) ** 2  # 1 in the middle, and 0 beyond 0.2 from it


def bumps(seed=0):
    """Return bumps (member, x) with heights of 0.2 ± 0.091, all of which are positive."""
    heights = np.random.default_rng(seed).permutation(np.linspace(-1, 1, MEMBERS))
    heights = 0.2 + 0.0914 * heights / heights.std(ddof=1)
    return heights[:, None] * SHAPE


def on_line(**fields):
    variables = {name: (("member", "x")[-np.ndim(values) :], values) for name, values in fields.items()}
    return xr.Dataset(variables, {"x": X})


def readings(variable, value, x=MIDDLE, sigma=0.02, **columns):
    return pd.DataFrame(
        {"x": np.atleast_1d(x), "variable": variable, "value": value, "sigma": sigma, **columns}
    )


def kept(text):
    return next((line for line in text.splitlines() if line.startswith("kept")), "")


def dropped(text):
    return [line.split("'")[1] for line in text.splitlines() if "contradicts the law" in line]


def in_the_middle(field):
    return field.sel(x=MIDDLE).values


KALMAN = {"method": "enkf", "settings": {"update": "etkf"}}


def test_a_reading_below_a_guessed_floor_gives_kalmans_analysis():
    analysis, text = analysed(on_line(p=1 + bumps()), readings("p", 0.85), **KALMAN)
    assert in_the_middle(analysis.p).mean() == pytest.approx(0.866, abs=0.001)
    assert in_the_middle(analysis.p).std(ddof=1) == pytest.approx(0.0195, abs=0.001)
    assert dropped(text) == ["p >= 1"]
    assert "row 0: the reading p = 0.85 (sigma 0.02)" in text
    assert "p >= 1" not in kept(text)


@pytest.mark.parametrize("method", ["morphing", "enkf", "log"])
@pytest.mark.parametrize(
    ("level", "sign", "law"), [(1, 1, "p >= 1"), (1, -1, "p <= 1"), (0, 1, "p >= 0"), (0, -1, "p <= 0")]
)
def test_floors_ceilings_and_signs_give_way_with_any_method(method, level, sign, law):
    forecast = on_line(p=level + sign * bumps())
    analysis, text = analysed(forecast, readings("p", level - sign * 0.15), method=method)
    # The logarithms and the warp are not linear, and so do not give Kalman's 0.134.
    assert 0.05 < sign * (level - in_the_middle(analysis.p).mean()) < 0.25
    assert in_the_middle(analysis.p).std() > 0.01
    assert dropped(text) == [law]


def test_a_negative_reading_that_the_members_come_near_overrules_a_guessed_sign():
    forecast = on_line(u=bumps()[:, 50:51] * (1 + 0.1 * X))
    analysis, text = analysed(forecast, readings("u", -0.15), **KALMAN)
    assert in_the_middle(analysis.u).mean() == pytest.approx(-0.134, abs=0.005)
    assert dropped(text) == ["u >= 0"]
    assert "positive: none" in text


@pytest.mark.parametrize("value", [-9999, -20, -0.5, 0])
def test_a_broken_sensor_is_no_evidence(value):
    _, text = analysed(on_line(p=1 + bumps()), readings("p", [1.25, value], [MIDDLE, 0.45]), **KALMAN)
    assert "1 of them left out" in text
    assert not dropped(text)
    assert "p >= 1" in kept(text)


@pytest.mark.parametrize(("count", "laws"), [(1, []), (2, []), (12, ["p >= 1"])])
def test_mild_contradictions_add_up(count, laws):
    table = readings("p", 0.965, X[45 : 45 + count])
    assert dropped(analysed(on_line(p=1 + bumps()), table, **KALMAN)[1]) == laws


def test_readings_with_one_error_in_common_do_not_add_up():
    table = readings("p", 0.965, X[45:57])
    assert not dropped(analysed(on_line(p=1 + bumps()), table, correlation_length=0.5, **KALMAN)[1])


def test_a_trace_with_gaps_can_contradict_a_law_and_the_given_problem_keeps_it():
    table = Table.of(readings("p", 1, [0.45, 0.5]))
    warnings = []
    problem = Problem(LoadedEnsemble(on_line(p=1 + bumps())), observed_by(table), StateOptions(), print)
    sensors = placed_sensors(table, problem.layout, problem.state, print)
    values = np.array([[1.1, np.nan, 1.2], [np.nan, 0.94, 0.93]])
    freed = without_contradicted_laws(problem, sensors, values, 0.02 + 0 * values, warnings.append)
    assert dropped("\n".join(warnings)) == ["p >= 1"]
    assert "row 1: the reading p = 0.93 (sigma 0.02), together with 1 more," in warnings[0]
    assert "p >= 1" not in freed.laws(disturbed=False).descriptions
    assert "p >= 1" in problem.laws(disturbed=False).descriptions


def test_readings_are_judged_in_the_fields_units():
    forecast = on_line(p=1e5 * (1 + bumps()))
    forecast.p.attrs["units"] = "Pa"
    assert not dropped(analysed(forecast, readings("p", 97, sigma=2, unit="kPa"), **KALMAN)[1])
    analysis, text = analysed(forecast, readings("p", 85, sigma=2, unit="kPa"), **KALMAN)
    assert in_the_middle(analysis.p).mean() == pytest.approx(86_600, abs=100)
    assert "p = 85000 Pa" in text


def test_an_operator_of_the_users_can_contradict_a_floor_but_not_by_a_difference():
    forecast = on_line(p=1 + bumps())
    table = pd.DataFrame({"value": [0.85], "sigma": 0.02})
    analysis, text = analysed(forecast, table, operator=lambda member: [member.p[50]], **KALMAN)
    assert in_the_middle(analysis.p).mean() == pytest.approx(0.866, abs=0.001)
    assert dropped(text) == ["p >= 1"]

    _, text = analysed(forecast, table.assign(value=-0.15), operator=lambda m: [m.p[50] - m.p[0]], **KALMAN)
    assert not dropped(text)


def test_an_ordering_gives_way_to_readings_of_both_fields():
    lower = 2 + X + bumps(1)[:, 50:51]
    forecast = on_line(upper=lower + bumps(), lower=lower)
    table = readings(["upper", "lower"], [2.6, 2.8], [MIDDLE, MIDDLE])
    analysis, text = analysed(forecast, table, **KALMAN)
    assert dropped(text) == ["upper >= lower"]
    assert in_the_middle(analysis.upper - analysis.lower).mean() < -0.1
    assert "upper >= lower" in kept(analysed(forecast, table.assign(value=[2.78, 2.8]), **KALMAN)[1])


@pytest.mark.parametrize(
    ("values", "is_dropped"),
    [({"a": 0.3, "b": 0.72}, False), ({"a": 0.3, "b": 0.9}, True), ({"a": 0.3}, False)],
)
def test_an_identity_gives_way_if_the_readings_at_one_place_miss_it(values, is_dropped):
    table = readings(list(values), list(values.values()), [MIDDLE] * len(values))
    _, text = analysed(on_line(a=bumps(), b=1 - bumps()), table, **KALMAN)
    assert ("a + b = 1" in dropped(text)) == is_dropped
    assert ("a + b = 1" in kept(text)) != is_dropped


@pytest.mark.parametrize("with_depth", [False, True])
def test_a_bed_gives_way_to_a_level_below_it(with_depth):
    bed = 1 + X
    forecast = on_line(bed=bed, level=bed + bumps())
    if with_depth:
        forecast = forecast.assign(on_line(depth=bumps()))
    analysis, text = analysed(forecast, readings("level", bed[50] - 0.15), **KALMAN)
    assert in_the_middle(analysis.level).mean() == pytest.approx(bed[50] - 0.134, abs=0.002)
    assert dropped(text).count("level >= bed") == 1
    assert "bed" not in kept(text)
    if with_depth:
        assert analysis.depth.min() == 0


def test_a_reading_releases_the_wall_that_it_stands_in_and_no_other():
    is_open = (X > 0.1) & (X < 0.5)
    speeds = np.linspace(0.5, 0.9, PLACES.size)[:, None]
    forecast = on_line(p=profile(X, 4, 1), u=speeds * is_open)
    table = pd.concat([readings("p", [4, 4, 1], [0.5, 0.54, 0.6], 0.1), readings("u", 0.7, X[52])])
    analysis, text = analysed(forecast, table)
    assert dropped(text) == ["a wall holds u"]
    assert not analysis.u[:, X < 0.1].any()
    assert analysis.u[:, X > 0.5].any()

    analysis, text = analysed(forecast, table.assign(value=[4, 4, 1, 0.03]))
    assert not dropped(text)
    assert not analysis.u[:, ~is_open].any()


@pytest.mark.parametrize("declared", [{"positive": "u"}, {"bounds": {"u": (0, None)}}])
@pytest.mark.parametrize("laws", ["found", "none"])
def test_what_the_user_declared_is_never_dropped(declared, laws):
    table = readings("u", -0.08, X[45:57])
    analysis, text = analysed(on_line(u=bumps()), table, laws=laws, **declared, **KALMAN)
    assert analysis.u.min() == 0
    assert not dropped(text)


@pytest.mark.parametrize("count", [1, 10, 500])
def test_noise_at_the_limit_seldom_contradicts_it(count):
    noise = np.random.default_rng(count).standard_normal((2000, count, 1))
    drops = sum(find_contradiction(Excess("", np.arange(count), draw)) is not None for draw in noise)
    assert drops <= 3


@pytest.mark.parametrize("seed", range(5))
def test_hundreds_of_noisy_readings_of_still_air_and_a_dry_bed_drop_nothing(seed):
    random = np.random.default_rng(seed)
    bed = 0.3 * np.sin(9 * X)
    forecast = on_line(bed=bed, level=bed + bumps(), depth=bumps(), p=1 + bumps(1))
    x = random.uniform(X[0], X[-1], 300)
    depth = 0.2 * np.interp(x, X, SHAPE)
    truth = {"level": 0.3 * np.sin(9 * x) + depth, "depth": depth, "p": 1 + depth}
    table = pd.concat(readings(name, random.normal(true, 0.02), x) for name, true in truth.items())
    _, text = analysed(forecast, table, **KALMAN)
    assert not dropped(text)
    assert all(law in kept(text) for law in ("level >= bed", "level - depth = bed", "p >= 1"))


def test_with_no_laws_the_analysis_is_kalmans_everywhere():
    bed = 1 + 0.3 * X
    forecast = on_line(bed=bed, level=bed + bumps(), depth=bumps(), p=1 + bumps())
    analysis, text = analysed(forecast, readings("p", 0.96), laws="none", **KALMAN)
    height = 0.2 - 0.24 * 0.0914**2 / (0.0914**2 + 0.02**2)
    for rise in (analysis.level - bed, analysis.depth, analysis.p - 1):
        np.testing.assert_allclose(rise.mean("member"), height * SHAPE, atol=1e-9)
    assert not kept(text)
    assert "positive: none\n" in text


def test_the_command_takes_laws_none_and_refuses_another_word(tmp_path):
    on_line(p=1 + bumps()).to_netcdf(tmp_path / "forecast.nc")
    readings("p", 1.1).to_csv(tmp_path / "taps.csv", index=False)
    command = ["analyse", tmp_path / "forecast.nc", tmp_path / "taps.csv", "-o", tmp_path / "analysis.nc"]
    assert "p >= 1" in kept(cli(*command, "--method", "enkf", "--laws", "found").stdout)
    plain = cli(*command, "--method", "enkf", "--laws", "none")
    assert plain.exit_code == 0
    assert not kept(plain.stdout)
    with pytest.raises(InputError, match=r"laws.*'found' or 'none'"):
        analysed(on_line(p=1 + bumps()), readings("p", 1.1), laws="some")


@pytest.mark.parametrize("laws", ["found", "none"])
def test_a_runs_cycle_follows_the_reading_too(laws, caplog):
    def start(parameters):
        return on_line(p=1 + parameters["height"] * SHAPE)

    case = {
        "model": {"start": start, "advance": lambda state, t0, t1, parameters: state},
        "members": 20,
        "prior": {"height": {"mean": 0.25, "std": 0.08}},
        "observations": {"table": readings("p", 0.85, time=1.0)},
        "laws": laws,
    }
    states = neural_enkf.run(case, method="enkf")
    assert in_the_middle(states.p[0, -1]).mean() == pytest.approx(0.875, abs=0.03)
    assert ("contradicts the law 'p >= 1'" in caplog.text) == (laws == "found")
