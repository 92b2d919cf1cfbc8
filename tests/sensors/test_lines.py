"""Sensors that read the mean along a line."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import cli
from scipy.integrate import quad

import neural_enkf
from neural_enkf import InputError
from neural_enkf.ensembles.datasets.options import StateOptions
from neural_enkf.ensembles.formats.loading import LoadedEnsemble
from neural_enkf.ensembles.problem import Problem
from neural_enkf.ensembles.space.geometry import Geometry
from neural_enkf.methods.updates.localisation import Lattice, LocalUpdate
from neural_enkf.sensors.placement import observed_by, placed_sensors
from neural_enkf.sensors.tables.table import Table

X = (np.arange(100) + 0.5) / 100


def placed(field, columns, **options):
    """Return the problem of two members that are `field` and twice that, and sensors in it."""
    forecast = xr.concat([field, 2 * field], "member").to_dataset(name="q")
    table = Table.of(pd.DataFrame(columns).assign(variable="q", value=0.0, sigma=1.0))
    problem = Problem(LoadedEnsemble(forecast), observed_by(table), StateOptions(**options), print)
    return problem, placed_sensors(table, problem.layout, problem.state, print)


def read(field, columns, **options):
    problem, sensors = placed(field, columns, **options)
    return sensors.observations.operator(problem.state.values)[0]


def on_line(values):
    return xr.DataArray(values, {"x": X})


def exact_mean(function, start, end):
    return quad(lambda share: function(*(np.array(start) + share * np.subtract(end, start))), 0, 1)[0]


def test_a_trilinear_field_is_averaged_exactly_on_an_uneven_grid():
    def function(x, y, z):
        return 2 + x - 3 * y + x * z + 5 * x * y * z

    axes = {"z": np.linspace(0, 1, 4), "y": np.linspace(1, 0, 7) ** 2, "x": np.geomspace(0.1, 2, 9)}
    z, y, x = np.meshgrid(*axes.values(), indexing="ij")
    columns = {"x": [1.9, 0.3, 0.7], "y": 0.1, "z": 0.2}
    columns |= {"x2": [0.2, np.nan, np.nan], "y2": [0.9, 0.8, np.nan], "z2": [1, np.nan, np.nan]}
    expected = [
        exact_mean(function, (1.9, 0.1, 0.2), (0.2, 0.9, 1)),
        exact_mean(function, (0.3, 0.1, 0.2), (0.3, 0.8, 0.2)),
        function(0.7, 0.1, 0.2),
    ]
    np.testing.assert_allclose(read(xr.DataArray(function(x, y, z), axes), columns), expected, rtol=1e-12)


def test_a_line_from_wall_to_wall_reads_the_mean_of_the_cells():
    values = np.random.default_rng(0).uniform(1, 2, X.size)
    assert read(on_line(values), {"x": [0], "x2": [1]}) == pytest.approx(values.mean(), rel=1e-12)


@pytest.mark.parametrize("kind", ["curvilinear", "mesh"])
def test_a_line_on_any_grid_agrees_with_the_integral(kind):
    def function(x, y):
        return 2 + np.sin(3 * x) * y

    radius, angle = np.meshgrid(np.linspace(1, 2, 50), np.linspace(0, np.pi, 150))
    x, y = radius * np.cos(angle), radius * np.sin(angle)
    dimensions = ["j", "i"]
    if kind == "mesh":
        x, y = np.random.default_rng(0).permutation([x.ravel(), y.ravel()], axis=1)
        dimensions = ["cell"]
    field = xr.DataArray(function(x, y), {"x": (dimensions, x), "y": (dimensions, y)}, dimensions)
    mean = read(field, {"x": [1.8], "y": 0.3, "x2": -0.4, "y2": 1.8})
    assert mean == pytest.approx(exact_mean(function, (1.8, 0.3), (-0.4, 1.8)), abs=1e-3)

    # Both ends are in the half ring, and the middle is not.
    with pytest.raises(InputError, match="name 'beam' has a line that leaves the domain"):
        read(field, {"name": "beam", "x": [1.5], "y": 0.1, "x2": -1.5, "y2": 0.1})


def test_a_line_may_cross_a_periodic_border():
    def function(x):
        return 2 + np.sin(2 * np.pi * x + 1)

    means = read(on_line(function(X)), {"x": [0.8, 0.1, 0.8], "x2": [1.1, -0.2, 0.1]}, periodic={"x": 1})
    across = exact_mean(function, [0.8], [1.1])
    np.testing.assert_allclose(means, [across, across, exact_mean(function, [0.1], [0.8])], atol=3e-4)
    with pytest.raises(InputError, match=r"x '0\.8' has a line that leaves the domain"):
        read(on_line(function(X)), {"x": [0.8], "x2": 1.1})


def test_a_solid_is_left_out_of_a_mean_and_zeros_are_not():
    steps = np.where(X < 0.3, 1.0, 4.0)
    is_hole = (X > 0.2) & (X < 0.4)
    whole = {"x": [0], "x2": 1}
    with_solid = on_line(np.where(is_hole, np.nan, steps))
    assert read(with_solid, whole) == pytest.approx((0.2 * 1 + 0.6 * 4) / 0.8)
    assert read(on_line(np.where(is_hole, 0, steps)), whole) == pytest.approx(0.2 * 1 + 0.6 * 4)
    with pytest.raises(InputError, match="lies wholly in a solid"):
        read(with_solid, {"x": [0.25], "x2": 0.35})


@pytest.mark.parametrize(
    "columns",
    [
        {"x (mm)": [200], "x2 (mm)": 600},
        {"x (mm)": [200], "x2": 600},
        {"x [cm]": [20], "X2 [mm]": 600},
        {"x": [0.2], "x2 (mm)": 600},
    ],
)
def test_a_lines_ends_take_the_units_of_their_headings(columns):
    field = xr.DataArray(1 + X, {"x": ("x", X, {"units": "m"})}, "x")
    problem, sensors = placed(field, columns)
    again = placed_sensors(sensors.table, problem.layout, problem.state, print)  # as when a law is dropped
    for each in (sensors, again):
        assert each.observations.operator(problem.state.values)[0] == pytest.approx(1.4)


def test_a_coordinate_named_x2_is_no_lines_end():
    x2, x1 = np.meshgrid(X, X, indexing="ij")
    coordinates = {"x2": ("x2", X, {"axis": "Y"}), "x1": ("x1", X, {"axis": "X"})}
    field = xr.DataArray(x1 + 10 * x2, coordinates, ["x2", "x1"])
    assert read(field, {"x1": [0.2], "x2": 0.6}) == pytest.approx(6.2)


def front(place):
    return 1.5 - 0.5 * np.tanh((X - place) / 0.02)


@pytest.fixture(scope="module")
def fronts():
    places = np.random.default_rng(1).normal(0.45, 0.05, (16, 1))
    return xr.Dataset({"q": (["member", "x"], front(places))}, {"x": X})


def test_the_analysis_of_a_line_is_the_kalman_filters(fronts, tmp_path):
    # The two lines have one start and one value, and are not duplicates for all that.
    (tmp_path / "table.csv").write_text("x,x2,variable,value,sigma\n0,1,q,1.6,0.02\n0,0.9,q,1.6,0.02\n")
    fronts.to_netcdf(tmp_path / "forecast.nc")
    files = [tmp_path / "forecast.nc", tmp_path / "table.csv", "-o", tmp_path / "a.nc"]
    assert "2 used" in cli("analyse", *files, "--plot", tmp_path / "a.png").stdout

    table = pd.DataFrame({"x": [0], "x2": 1, "variable": "q", "value": 1.47, "sigma": 0.05})
    analysis = neural_enkf.analyse(fronts, table, method="enkf", settings={"update": "etkf"}, laws="none")
    means = fronts.q.mean("x")
    gain = means.var(ddof=1) / (means.var(ddof=1) + 0.05**2)
    assert float(analysis.q.mean()) == pytest.approx(float(means.mean() + gain * (1.47 - means.mean())))


@pytest.mark.parametrize(
    ("method", "settings"),
    [
        ("morphing", {}),
        ("morphing", {"localisation": 0.05}),
        ("enkf", {"update": "etkf", "localisation": 0.05}),
        pytest.param("chain", {}, marks=pytest.mark.slow),
    ],
)
def test_a_line_places_a_front_that_is_far_from_its_middle_and_its_ends(fronts, method, settings):
    table = pd.DataFrame({"x": [0.2], "x2": 1, "variable": "q", "value": 1 + 0.2 / 0.8, "sigma": 0.003})
    analysis = neural_enkf.analyse(fronts, table, method=method, settings=settings, laws="none")
    places = analysis.q.mean("x") - 1
    assert abs(places.mean() - 0.4) < 0.01 and places.std() < 0.015


def test_a_local_update_heeds_a_line_all_along_it_and_a_function_everywhere():
    grid = Geometry.of_grid([X])
    forecast = np.outer([-1.0, 0, 1], np.ones(X.size))

    def changed(start, end):
        update = LocalUpdate(Lattice(grid, 0.02), grid.nodes, np.array([[start]]), np.array([[end]]))
        analysis = update(forecast, forecast[:, :1], np.ones(1), np.ones(1), np.random.default_rng(0))
        return analysis.mean(axis=0)

    along_line = changed(0.3, 0.7)
    np.testing.assert_allclose(along_line[32:68], 0.5, atol=0.01)
    assert not along_line[:20].any() and not along_line[80:].any()
    np.testing.assert_allclose(changed(np.nan, np.nan), 0.5)
