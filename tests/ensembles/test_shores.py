"""A bore that runs up a bumpy beach, in the ways that flood models write it."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fronts import PLACES, TRUE, analysed

from neural_enkf import InputError

X, Y = np.random.default_rng(3).uniform(0, 1, (2, 1500)) * [[1], [0.25]]
GAUGES = np.linspace(0.25, 0.48, 7)


def bed(x=X, y=Y):
    return 0.8 * x + 0.04 * np.sin(30 * x) * np.cos(20 * y)


def depth(reach=PLACES, x=X):
    return 0.6 * np.tanh(np.maximum(np.subtract.outer(reach, x), 0) / 0.2)


DEPTH = depth()
NEVER_WET = PLACES.max() + 0.05 < X


def beach(**fields):
    """Return a forecast of fields (member, node), and of shared ones (node)."""
    variables = {}
    for name, values in {"x": X, "y": Y, **fields}.items():
        dimensions = ("member", "node") if values.ndim == 2 else ("node",)
        variables[name] = (dimensions, values)
    return xr.Dataset(variables)


def gauges(name):
    values = bed(GAUGES, 0.12) + depth(TRUE, GAUGES)
    return pd.DataFrame({"x": GAUGES, "y": 0.12, "variable": name, "value": values, "sigma": 0.01})


def assert_near_the_truth(depths):
    assert np.std(depths - depth(TRUE)) < 0.2 * np.std(DEPTH - depth(TRUE))


@pytest.mark.parametrize("name", ["ground", "z"])
@pytest.mark.parametrize("film", [0, 1e-3])
def test_water_is_never_below_the_bed_and_dry_land_stays(name, film):
    forecast = beach(**{name: bed()}, w=bed() + film + DEPTH, flow=2 * DEPTH)
    analysis, said = analysed(forecast, gauges("w"))
    assert (analysis.w >= bed() + film - 1e-12).all()
    assert f"w >= {name}" in said
    np.testing.assert_array_equal(analysis.w[:, NEVER_WET], forecast.w[:, NEVER_WET])
    assert_near_the_truth(analysis.w.values - bed())


@pytest.mark.parametrize("method", ["morphing", "enkf"])
def test_the_level_less_the_depth_is_the_bed(method):
    analysis, said = analysed(beach(b=bed(), w=bed() + DEPTH, h=DEPTH), gauges("w"), method=method)
    np.testing.assert_allclose(analysis.w - analysis.h - bed(), 0, atol=1e-12)
    assert analysis.h.min() >= 0
    assert "w - h = b" in said


@pytest.mark.parametrize("mark", [np.nan, -99999.0])
def test_nodes_that_are_missing_because_they_are_dry_fail_no_member(mark):
    level = np.where(DEPTH > 0, bed() + DEPTH, mark)
    speed = np.where(DEPTH > 0, np.sqrt(DEPTH), mark)
    analysis, said = analysed(beach(below=-bed(), w=level, speed=speed), gauges("w"))
    wet = analysis.w.values > -1
    np.testing.assert_array_equal(analysis.w.values[~wet], mark)
    np.testing.assert_array_equal(analysis.speed > -1, wet)
    assert (analysis.w.values > bed())[wet].all()
    assert "members left out" not in said
    assert_near_the_truth(np.where(wet, analysis.w - bed(), 0))


def test_a_hole_in_deep_water_still_fails_its_member():
    level = np.where(DEPTH > 0, bed() + DEPTH, np.nan)
    level[4, X < 0.15] = np.nan
    with pytest.raises(InputError, match="member 4"):
        analysed(beach(b=bed(), w=level), gauges("w"))


def test_a_deep_beds_hills_do_not_move_with_the_waves():
    floor = np.where(X < 0.8, -30 + 5 * np.sin(40 * X), 300 * (X - 0.9))
    wave = 0.5 * np.exp(-(((X - PLACES[:, None]) / 0.06) ** 2))
    table = gauges("w").assign(x=GAUGES + 0.15, value=0.5 * np.exp(-(((GAUGES + 0.15 - TRUE) / 0.06) ** 2)))
    level = analysed(beach(b=floor, w=np.maximum(wave, floor)), table)[0].w.values
    assert np.abs(level - np.maximum(0.5 * np.exp(-(((X - TRUE) / 0.06) ** 2)), floor)).max() < 0.3
