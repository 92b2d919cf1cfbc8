"""What holds in every member holds in the analysis, and a coincidence does not."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fronts import PLACES, TAPS, TRUE, X, analysed, assert_at_truth, front, gas, profile, taps

from neural_enkf import InputError

RANDOM = np.random.default_rng(7)
SIZES = RANDOM.uniform(0.8, 1.2, (14, 1))  # a factor for each member
OTHER_PLACES = RANDOM.normal(0.25, 0.03, 14)  # of a second front, which no sensor sees
METHODS = ["morphing", "enkf", "log"]


def on_line(x=X, **fields):
    """Return a forecast of fields (member, x)."""
    return xr.Dataset({name: (("member", "x"), values) for name, values in fields.items()}, {"x": x})


def kept(said):
    """Return the summary's line on the laws that were kept, if it has one."""
    return next((line for line in said.splitlines() if line.startswith("kept")), "")


@pytest.mark.parametrize("method", METHODS)
def test_fractions_sum_to_one(method):
    burnt = profile(X, 1, 0)
    mixed = profile(X, 0, 1, OTHER_PLACES, 0.03)
    parts = {"a": 0.3 * SIZES * mixed * (1 - burnt), "b": burnt * (1 - burnt), "c": 0.6 * (1 - mixed)}
    forecast = on_line(p=profile(X, 4, 1), **parts, rest=1 - sum(parts.values()))
    analysis, said = analysed(forecast, method=method)
    np.testing.assert_allclose(analysis.a + analysis.b + analysis.c + analysis.rest, 1, atol=1e-12)
    assert analysis.to_dataarray().min() >= 0
    assert "a + b + c + rest = 1" in kept(said)
    assert abs(front(analysis.p).mean() - TRUE) < 0.025


def test_an_identity_may_have_any_factors():
    rho = SIZES * profile(X, 2, 1)
    heat = profile(X, 1, 3, OTHER_PLACES)
    forecast = on_line(p=profile(X, 4, 1), rho=rho, heat=heat, total=2.5 * rho + 0.4 * heat + np.sin(9 * X))
    analysis, _ = analysed(forecast)
    np.testing.assert_allclose(
        analysis.total - 2.5 * analysis.rho - 0.4 * analysis.heat - np.sin(9 * X), 0, atol=1e-9
    )
    assert_at_truth(analysis.p)


def test_a_field_stays_above_another():
    lower = SIZES * (2 + np.sin(8 * X + 10 * PLACES[:, None]))
    upper = lower + np.maximum(PLACES[:, None] - X, 0) * SIZES[::-1]
    forecast = on_line(p=profile(X, 4, 1), upper=upper, lower=lower)
    analysis, said = analysed(forecast, method="enkf")
    assert (analysis.upper - analysis.lower).min() > -1e-12
    assert "upper >= lower" in kept(said)


@pytest.mark.parametrize("method", METHODS)
def test_a_ceiling_that_all_members_touch_holds(method):
    forecast = on_line(p=profile(X, 4, 1), wetted=profile(X, 1.02, -0.02).clip(0, 1))
    analysis, said = analysed(forecast, method=method)
    assert 0 <= analysis.wetted.min() < analysis.wetted.max() <= 1
    assert "wetted <= 1" in kept(said)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("growth", [1, 1.015])
def test_the_mass_in_a_closed_box_stays(method, growth):
    widths = growth ** np.arange(100) / np.sum(growth ** np.arange(100))
    x = np.cumsum(widths) - widths / 2
    rho = profile(x, 2, 1) + SIZES * profile(x, 0.5, 0, OTHER_PLACES)
    forecast = on_line(x, p=profile(x, 4, 1), rho=rho / (rho @ widths)[:, None])
    analysis, said = analysed(forecast, method=method)
    np.testing.assert_allclose(analysis.rho.values @ widths, 1, rtol=1e-10 if growth == 1 else 1e-5)
    assert "the total of rho" in kept(said)
    assert "rho +0.00%" in said
    assert "total of p" not in said
    assert abs(front(analysis.p, x).mean() - TRUE) < 0.025


def test_a_gas_keeps_its_mass_and_its_energy():
    rho = profile(X, 2, 1) * (1 + 0.2 * SIZES * X)
    u = SIZES * np.sin(np.pi * X) * profile(X, 1, 0)
    rho /= rho.mean(axis=1, keepdims=True)
    energy = profile(X, 4, 1) / 0.4 + rho * u**2 / 2
    energy += 6 - energy.mean(axis=1, keepdims=True)
    analysis, _ = analysed(on_line(r=rho, m=rho * u, E=energy), taps("u", 0.9, 0), conserved="r,m,E")
    np.testing.assert_allclose(analysis.mean("x")[["r", "E"]].to_dataarray().T, [[1, 6]] * 14, rtol=1e-9)
    assert abs(analysis.m - rho * u).max() > 0.3


def test_the_summary_gives_the_change_of_each_total():
    forecast = gas()
    analysis, said = analysed(forecast)
    assert f"rho {float(analysis.rho.sum() / forecast.rho.sum() - 1):+.2%} (" in said


@pytest.mark.parametrize("members", [2, 3, 4, 6])
def test_a_coincidence_of_few_members_is_no_law(members):
    numbers = np.random.default_rng(members).uniform(1, 2, (8, members, 1))
    forecast = on_line(**{name: size * (1 + X) for name, size in zip("pqrstuvw", numbers, strict=True)})
    table = taps().assign(value=numbers[0].mean() * (1 + TAPS))
    _, said = analysed(forecast, table)
    assert not kept(said)


@pytest.mark.parametrize("bounds", [{"u": (None, 0.7)}, {"u": (-0.01, 0.7)}, "u=:0.7", ["p=0:", "u=-1:0.7"]])
def test_a_declared_range_holds(bounds):
    forecast = on_line(p=profile(X, 4, 1), u=0.58 * SIZES * profile(X, 1, 0))
    table = taps("u", 0.8, 0)
    assert analysed(forecast, table)[0].u.max() > 0.75
    assert analysed(forecast, table, bounds=bounds)[0].u.max() == pytest.approx(0.7)


@pytest.mark.parametrize(
    ("bounds", "cause"),
    [("q=0:1", "unknown variable 'q'"), ("u=1:0", "below the highest"), ("u=1", "a lowest and a highest")],
)
def test_a_wrong_range_is_refused(bounds, cause):
    with pytest.raises(InputError, match=cause):
        analysed(gas(), bounds=bounds)


@pytest.mark.parametrize("method", METHODS)
def test_a_faint_tail_makes_no_wild_value(method):
    rise = SIZES * np.exp(-np.logaddexp(0, (X - PLACES[:, None]) / 0.004))
    analysis, _ = analysed(on_line(p=1 + 3 * rise, stress=9 * rise**2), method=method)
    assert 0 <= analysis.stress.min() < analysis.stress.max() < 30


def test_an_analysis_far_outside_the_forecast_is_refused_unless_it_is_allowed():
    level = np.linspace(0, 1, 14)[:, None] + 0 * X
    forecast = on_line(p=1 + level + 0.1 * X, growth=np.exp(8 * level**0.9) * (1 + X))
    table = pd.DataFrame({"x": TAPS, "variable": "p", "value": 2.7 + 0.1 * TAPS, "sigma": 0.001})
    with pytest.raises(Exception, match=r"values of growth left the forecast's range.*--bounds growth="):
        analysed(forecast, table)
    assert analysed(forecast, table, bounds={"growth": (0, 1e9)})[0].growth.max() > 3 * forecast.growth.max()


def test_a_direction_goes_through_north():
    forecast = on_line(p=profile(X, 4, 1), wind=(profile(X, -20, 30) + 40 * (SIZES - 1)) % 360)
    forecast.wind.attrs["units"] = "degrees"
    wind = analysed(forecast)[0].wind
    assert ((wind >= 0) & (wind < 50) | (wind > 320) & (wind < 360)).all()
    assert_at_truth((wind + 180) % 360)


def test_an_angle_that_points_every_way_is_warned_of():
    forecast = on_line(p=profile(X, 4, 1), phase=(720 * X + 300 * SIZES) % 360)
    forecast.phase.attrs["units"] = "deg"
    assert "give its sine and cosine" in analysed(forecast)[1]


def test_a_velocity_along_each_edges_normal_follows_the_front():
    random = np.random.default_rng(0)
    faces = random.uniform(0, 1, (2, 900)) * [[1], [0.2]]
    edges = random.uniform(0, 1, (2, 1400)) * [[1], [0.2]]
    normal = np.cos(random.uniform(0, 7, 1400))
    places = {
        f"{kind}_{axis}": (kind, values, {"standard_name": f"projection_{axis}_coordinate"})
        for kind, both in (("face", faces), ("edge", edges))
        for axis, values in zip("xy", both, strict=True)
    }
    fields = {
        "p": (("member", "face"), profile(faces[0], 4, 1, width=0.03)),
        "q": (("member", "edge"), normal * profile(edges[0], 2, 0, width=0.03)),
    }
    forecast = xr.Dataset(fields, places)
    analysis, said = analysed(forecast, taps(width=0.03, y=0.1))
    true = normal * profile(edges[0], 2, 0, TRUE, 0.03)
    before = np.std(forecast.q.values - true)
    after = np.std(analysis.q.values - true)
    assert after < 0.3 * before
    assert "following the other fields: q" in said


def test_an_old_time_level_that_would_stay_behind_is_named():
    forecast = gas().assign(before=(("member", "x"), profile(X, 4, 1, PLACES - 0.002)))
    said = analysed(forecast, variables="p")[1]
    assert "before goes with p in every member" in said
    assert "rho goes with" not in said
