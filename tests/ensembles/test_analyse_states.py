"""States as solvers write them: masks, walls, bounds, vectors, staggered grids and conserved variables."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fronts import PLACES, TAPS, TRUE, X, analysed, assert_at_truth, front, gas, profile, taps

from neural_enkf import InputError

METHODS = ["morphing", "tempered", "enkf"]
SOLID = X < 0.1


def marked(mark, **attributes):
    """Return the gas with this mark in its solid cells, and these attributes on each field."""
    forecast = gas().where(~xr.DataArray(SOLID, dims="x"), mark)
    return forecast.assign({name: array.assign_attrs(attributes) for name, array in forecast.items()})


@pytest.mark.parametrize(
    "forecast",
    [
        marked(np.nan),
        marked(netCDF4.default_fillvals["f8"]),
        marked(netCDF4.default_fillvals["f4"]).astype("f4"),
        marked(-5.0, _FillValue=-5.0),
        marked(-7.0, missing_value=[-5.0, -7.0]),
        marked(-1.0, valid_min=0.0),
        marked(50.0, valid_max=10),
        marked(50.0, valid_range=[0, 10]),
        marked(-9999.0),
        marked(0.0),
    ],
)
def test_a_solid_stays_as_it_is_however_it_is_marked(forecast):
    analysis, said = analysed(forecast)
    xr.testing.assert_identical(analysis.isel(x=SOLID), forecast.isel(x=SOLID))
    assert_at_truth(analysis.p[:, ~SOLID], X[~SOLID])
    assert "solid cells: 10" in said
    assert "positive: p, rho" in said
    assert "warning" not in said


@pytest.mark.parametrize(
    "method", ["morphing", "tempered", "chain", "enkf", "log", "normal-score", "particle"]
)
def test_every_method_keeps_a_mask_and_reads_across_a_seam(method):
    x = np.arange(50) / 50
    waves = 2 + np.cos(2 * np.pi * (x - PLACES[:, None] - 0.25))
    forecast = xr.Dataset({"h": (("member", "x"), np.where(np.abs(x - 0.3) < 0.05, np.nan, waves))}, {"x": x})
    table = pd.DataFrame({"x": [0.995, -0.5], "variable": "h", "sigma": 0.03})
    table["value"] = 2 + np.cos(2 * np.pi * (table.x - TRUE - 0.25))
    analysis, _ = analysed(forecast, table, method=method, periodic={"x": 1})
    assert (analysis.h.isnull() == forecast.h.isnull()).all()
    assert float(analysis.h[:, 0].mean()) == pytest.approx(2 + np.cos(2 * np.pi * (TRUE + 0.25)), abs=0.07)
    with pytest.raises(InputError, match="outside the domain"):
        analysed(forecast, table, method=method)


def test_a_ring_whose_last_node_repeats_the_first_stays_closed():
    x = np.linspace(0, 1, 41)
    forecast = xr.Dataset({"h": (("member", "x"), np.sin(2 * np.pi * (x % 1 - PLACES[:, None])))}, {"x": x})
    table = pd.DataFrame(
        {"x": [0.99], "variable": "h", "value": np.sin(2 * np.pi * (0.99 - TRUE)), "sigma": 0.02}
    )
    analysis, _ = analysed(forecast, table, periodic="x=1")
    np.testing.assert_array_equal(analysis.h[:, 0], analysis.h[:, -1])
    assert float(analysis.h[:, 0].mean()) == pytest.approx(np.sin(-2 * np.pi * TRUE), abs=0.03)


def test_a_field_with_a_mask_of_its_own_does_not_hold_the_others_back():
    analysis, _ = analysed(gas().assign(rho=gas().rho.where(gas().x < 0.3)))
    assert_at_truth(analysis.p)
    assert (analysis.rho.isnull() == (X > 0.3)).all()


@pytest.mark.parametrize("fault", [np.nan, np.inf, netCDF4.default_fillvals["f8"]])
def test_a_failed_member_is_refused_by_name_or_left_as_it_was(fault):
    forecast = gas().assign_coords(member=[f"run {n}" for n in range(14)])
    forecast.u[5, 40] = fault
    with pytest.raises(InputError, match=r"u is .* in member run 5 at x = 0.405.*--skip-failed"):
        analysed(forecast)
    analysis, said = analysed(forecast, skip_failed=True)
    xr.testing.assert_identical(analysis.isel(member=5), forecast.isel(member=5))
    xr.testing.assert_identical(analysis.drop_isel(member=5), analysed(forecast.drop_isel(member=5))[0])
    assert "members left out: run 5" in said


def test_a_member_of_zeros_has_failed():
    with pytest.raises(InputError, match="p is zero throughout in member 2"):
        analysed(gas().where(gas().member != 2, 0))


@pytest.mark.parametrize("method", ["morphing", "tempered"])
@pytest.mark.parametrize("scattered", [False, True])
def test_a_wall_holds_its_zero_while_a_front_advances_into_still_air(method, scattered):
    x, y = np.meshgrid(np.linspace(0, 1, 60), np.linspace(0, 0.3, 12))
    moving = np.clip(0.5 + np.subtract.outer(0.2 + PLACES / 2, x) / 0.04, 0, 1)
    fields = {"p": 1 + 3 * moving, "u": 0.7 * moving * (y > 0)}
    if scattered:
        x = x + np.random.default_rng(0).uniform(-1e-3, 1e-3, x.shape)
    forecast = xr.Dataset(
        {name: (("member", "node"), values.reshape(14, -1)) for name, values in fields.items()},
        {"x": ("node", x.ravel()), "y": ("node", y.ravel())},
    )
    table = taps(place=0.53, y=0.15)
    analysis, _ = analysed(forecast, table, method=method)
    reached = (np.abs(x - 0.495) < 0.01).ravel()
    inside = (y > 0.04).ravel()
    assert (forecast.u[:, reached] == 0).mean() > 0.9
    assert analysis.u[:, reached & inside].mean() > 0.5
    assert analysis.p[:, reached].mean() > 3.1
    assert (analysis.u[:, ((y == 0) & (x < (0.44 if scattered else 2))).ravel()] == 0).all()
    assert (analysis.u[:, x.ravel() > 0.7] == 0).all()
    assert method == "tempered" or (analysis.p[:, x.ravel() > 0.7] == 1).all()


@pytest.mark.parametrize("method", ["morphing", "tempered"])
@pytest.mark.parametrize("true", [0.4, 0.6])
@pytest.mark.parametrize("positive", [None, "h"])
def test_a_bed_stays_dry_ahead_of_the_front_and_its_edge_is_calm(method, true, positive):
    def depth(x, tip):
        return np.clip(np.subtract.outer(tip, x) / 0.35, 0, 1) ** 0.7

    h = depth(X, PLACES)
    forecast = xr.Dataset({"h": (("member", "x"), h), "q": (("member", "x"), 2 * h * (1 - h))}, {"x": X})
    table = taps("h").assign(value=depth(TAPS, true), sigma=0.02)
    analysis, _ = analysed(forecast, table, method=method, positive=positive)
    h = analysis.h.values
    q = analysis.q.values
    assert h.min() == 0
    assert not h[:, true + 0.06 < X].any()
    assert h[:, true - 0.04 > X].all()
    assert (np.abs(q) <= 2.2 * h).all()
    assert q[:, np.abs(X - true + 0.08) < 0.02].min() > 0.2


@pytest.mark.parametrize("method", METHODS)
def test_signs_and_declared_ranges_hold_and_the_attributes_stay_true(method):
    attributes = {"valid_range": np.array([0.1, 0.9]), "actual_range": np.array([0.1, 0.9])}
    fuel = (("member", "x"), profile(X, 0.9, 0.1).astype("f4"), attributes)
    analysis, _ = analysed(gas().assign(fuel=fuel, rho=gas().rho - 1.19), method=method)
    assert analysis.rho.min() > 0
    assert analysis.u.min() >= 0
    assert np.float32(0.1) <= analysis.fuel.min()
    assert analysis.fuel.max() <= np.float32(0.9)
    assert list(analysis.fuel.actual_range) == [analysis.fuel.min(), analysis.fuel.max()]


@pytest.mark.parametrize("order", [("member", "x", "k"), ("k", "member", "x"), ("x", "k", "member")])
@pytest.mark.parametrize("labels", [None, [0, 1, 2], ["x", "y", "z"], [1.0, 2.0, 3.0]])
def test_every_component_of_a_vector_moves_and_can_be_observed(order, labels):
    velocity = xr.concat([gas().u, -0.5 * gas().u, 0 * gas().u], "k").transpose(*order)
    forecast = gas().drop_vars("u").assign(U=velocity.assign_coords(k=labels) if labels else velocity)
    analysis, _ = analysed(forecast, taps("Uy", -0.35, 0))
    assert analysis.U.dims == order
    assert not analysis.U.isel(k=2).any()
    for field in (analysis.p, analysis.U.isel(k=0), analysis.U.isel(k=1)):
        assert_at_truth(field.transpose("member", "x"))


@pytest.mark.parametrize("method", ["morphing", "tempered"])
@pytest.mark.parametrize("faces", [np.arange(101) / 100, np.arange(1, 100) / 100, np.linspace(1, 0, 161)])
@pytest.mark.parametrize("observed", [taps(), taps("u", 0.7, 0)])
def test_a_field_on_the_faces_moves_with_the_cells(method, faces, observed):
    forecast = gas().assign(u=(("member", "xf"), profile(faces, 0.7, 0))).assign_coords(xf=faces)
    analysis, said = analysed(forecast, observed, method=method)
    assert_at_truth(analysis.p)
    assert_at_truth(analysis.u, faces)
    assert np.abs(analysis.u.diff("xf")).sum("xf").max() < 0.7 * 1.3
    assert "not analysed" not in said


@pytest.mark.parametrize("columns", [("x", "y"), ("lon", "lat"), ("lon_rho", "lat_rho")])
def test_an_ocean_models_grid_with_levels_is_analysed_whole(columns):
    east, north = np.meshgrid(np.linspace(0, 1, 50), np.linspace(0, 1, 49))
    lon = east + 0.02 * north
    plane = ("eta_rho", "xi_rho")
    faces = (lon[:, 1:] + lon[:, :-1]) / 2
    forecast = xr.Dataset(
        {
            "zeta": (("member", "ocean_time", *plane), profile(lon, 4, 1)[:, None]),
            "temp": (("member", "s_rho", *plane), np.stack([profile(lon, 9 + k, 5) for k in range(3)], 1)),
            "ubar": (("member", "eta_u", "xi_u"), profile(faces, 0.7, 0)),
        },
        {"lon_rho": (plane, 179.5 + lon - 360 * (lon > 0.5)), "lat_rho": (plane, north + 0.05 * east**2)},
    ).assign_coords(s_rho=[-0.8, -0.5, -0.2], ocean_time=[3600.0])
    table = taps("zeta", y=0.5).assign(x=179.5 + TAPS).rename(columns=dict(zip("xy", columns, strict=True)))
    analysis, said = analysed(forecast, table)
    for values, x in ((analysis.zeta[:, 0], lon), (analysis.temp[:, 2], lon), (analysis.ubar, faces)):
        assert_at_truth(values[:, 24], x[24], within=0.025)
    assert "x is lon_rho, y is lat_rho" in said
    assert "warning" not in said


def test_what_differs_is_analysed_or_named():
    flag = (gas().p > 2).astype(float)
    flag.encoding["dtype"] = "i1"
    spectrum = xr.DataArray(np.outer(PLACES, np.ones(7)), dims=["member", "wavenumber"])
    forecast = gas().assign(
        burnt=flag, spectrum=spectrum, place=("member", PLACES), steps=("member", range(14))
    )
    analysis, said = analysed(forecast)
    xr.testing.assert_identical(analysis.drop_vars(gas()), forecast.drop_vars(gas()))
    assert "not analysed: burnt, spectrum, place (--parameters would update it), steps" in said


@pytest.mark.parametrize("options", [{}, {"method": "tempered"}, {"settings": {"localisation": 0.2}}])
def test_a_parameter_follows_the_front_that_it_caused(options):
    analysis, _ = analysed(gas().assign(burst_time=("member", PLACES)), parameters="burst_time", **options)
    np.testing.assert_allclose(analysis.burst_time, TRUE, atol=0.015)


@pytest.mark.parametrize("scattered", [False, True])
def test_fields_called_t_x_and_y_are_fields(scattered):
    forecast = gas().assign(T=gas().p / gas().rho, X=gas().u + 1, Y=gas().u / 2).assign_coords(time=0.2)
    if scattered:
        forecast = forecast.rename_dims(x="cell").reset_index("x").reset_coords("x")
    table = pd.concat([taps(place=0.3, time=0.1), taps(time=0.2)])
    analysis, _ = analysed(forecast, table)
    for name in "TXY":
        assert_at_truth(analysis[name], within=0.021)


def test_coordinates_that_every_member_repeats_are_coordinates():
    points = gas().rename_dims(x="PointID").reset_index("x").reset_coords("x").assign(z=lambda d: 0 * d.x)
    forecast = xr.concat([points.isel(member=k) for k in range(14)], "member", data_vars="all")
    assert_at_truth(analysed(forecast, taps(z=0))[0].p)
    with pytest.raises(InputError, match="one grid"):
        analysed(forecast.assign(x=forecast.x + forecast.member / 1000))


def test_a_dimension_that_declares_itself_the_realization_is_the_members():
    numbers = ("number", range(14), {"standard_name": "realization"})
    assert_at_truth(analysed(gas().rename(member="number").assign_coords(number=numbers))[0].p)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("observed", [taps("p", 260, 1), taps("u", 3.05, 17.7), taps("dens", 5.8, 1)])
def test_conserved_variables_keep_a_hypersonic_pressure_positive(method, observed):
    rho = profile(X, 5.8, 1)
    u = profile(X, 3.05, 17.7)
    p = profile(X, 260, 1)
    fields = {"dens": rho, "mom": rho * u, "E": p / 0.3 + rho * u**2 / 2, "Pressure": p}
    forecast = xr.Dataset({name: (("member", "x"), values) for name, values in fields.items()}, {"x": X})
    analysis, _ = analysed(forecast, observed, method=method, conserved="dens,mom,E", gamma=1.3)
    pressure = 0.3 * (analysis.E - analysis.mom**2 / analysis.dens / 2)
    assert list(analysis) == list(forecast)
    assert pressure.min() > 0
    np.testing.assert_allclose(analysis.Pressure, pressure, rtol=1e-9)
    assert method == "enkf" or np.abs(front(pressure) - TRUE).max() < 0.016
    with pytest.raises(InputError, match="right order"):
        analysed(forecast, observed, conserved="mom,E,dens")
