"""`neural_enkf.analyse`, on flows that no part of the package was tuned for."""

import subprocess
import sys

import foreign_flows as flows
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from neural_enkf import InputError, WarmStart, analyse

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(suspect|collapsed|does not keep|fits the observations|not analysed|duplicate)"
)


@pytest.fixture(scope="module")
def dam():
    return flows.twin(flows.dam_break)


@pytest.mark.slow
@pytest.mark.parametrize(
    "flow",
    ["dam_break", "traffic", "strong_shock", "stretched_dam_break", "bore_2d", "bore_on_points", "bubble_3d"],
)
@pytest.mark.parametrize("method", [None, "tempered"])
def test_the_defaults_halve_the_error_of_other_flows_and_keep_them_clean(flow, method):
    forecast, table, truth = flows.twin(getattr(flows, flow))
    analysis = analyse(forecast, table, method=method, threads=2)
    seen = table.variable[0]
    assert flows.rmse(analysis[seen], truth[seen]) < 0.5 * flows.rmse(forecast[seen], truth[seen])
    for name in forecast:
        assert flows.variation(analysis[name]) < 1.15 * flows.variation(forecast[name])
        assert analysis[name].min() > 0 or forecast[name].min() <= 0


def test_a_small_signal_on_a_large_value_is_recovered(dam):
    forecast, table, truth = dam
    analysis = analyse(
        forecast.assign(depth=forecast.depth + 101325), table.assign(value=table.value + 101325)
    )
    assert flows.rmse(analysis.depth - 101325, truth.depth) < 0.5 * flows.rmse(forecast.depth, truth.depth)


def test_the_output_keeps_the_inputs_form(dam):
    forecast, table, _ = dam
    forecast = forecast.assign(
        gravity=9.81,
        bed=np.sin(forecast.x / 9) + 0 * forecast.depth,
        still=0 * forecast.depth + 4,
        wet=(forecast.depth > 3).astype("i1"),
        friction=("member", np.arange(30.0)),
    ).assign_attrs(title="A dam")
    forecast.depth.attrs["units"] = "m"
    forecast = forecast.transpose("x", "member").isel(x=slice(None, None, -1)).expand_dims(time=[25.0])
    before = forecast.copy(deep=True)
    analysis = analyse(forecast, table)
    xr.testing.assert_identical(forecast, before)
    xr.testing.assert_identical(
        analysis.drop_vars(["depth", "velocity"]), forecast.drop_vars(["depth", "velocity"])
    )
    assert list(analysis) == list(forecast)
    assert (analysis.depth.dims, analysis.depth.attrs) == (forecast.depth.dims, {"units": "m"})
    assert analysis.depth.std("member").mean() < 0.5 * forecast.depth.std("member").mean()


def test_the_order_of_dimensions_and_coordinates_does_not_matter():
    forecast, table, _ = flows.twin(flows.bubble_3d, members=5)
    turned = forecast.transpose("z", "member", "x", "y").isel(y=slice(None, None, -1))
    expected = (
        analyse(forecast, table, method="enkf").transpose(*turned.depth.dims).isel(y=slice(None, None, -1))
    )
    xr.testing.assert_identical(analyse(turned, table, method="enkf"), expected)


def test_an_operator_may_be_any_function_of_the_fields(dam):
    forecast, _, truth = dam

    def gauges(member):
        return [member.depth.mean(), (member.depth * member.velocity).max()]

    values = np.array(gauges(truth), float)
    analysis = analyse(forecast, pd.DataFrame({"value": values, "sigma": 0.01 * values}), operator=gauges)
    assert flows.rmse(analysis.depth, truth.depth) < 0.3 * flows.rmse(forecast.depth, truth.depth)
    with pytest.raises(InputError, match="2 values for the table's 1 rows"):
        analyse(forecast, pd.DataFrame({"value": [1], "sigma": [1]}), operator=gauges)


def test_a_warm_start_begins_from_the_last_networks(dam):
    forecast, table, truth = dam
    memory = WarmStart()
    reports = []
    first = analyse(forecast, table, method="tempered", warm_start=memory)
    xr.testing.assert_identical(first, analyse(forecast, table, method="tempered"))
    hurried = {
        "settings": {"training": {"first_max_steps": 100, "max_steps": 10, "loss_target": 1}},
        "report": reports.append,
    }
    second = analyse(first, table, warm_start=memory, **hurried)
    analyse(first, table, **hurried)
    warm, cold = [float(report.split("loss ")[1].split()[0]) for report in reports]
    assert warm < 0.2 * cold
    assert flows.rmse(second.depth, truth.depth) < 0.5 * flows.rmse(forecast.depth, truth.depth)


@pytest.mark.parametrize("method", ["morphing", "tempered"])
def test_observations_that_say_nothing_leave_no_fitting_noise(dam, method):
    forecast, table, _ = dam
    xr.testing.assert_allclose(analyse(forecast, table.assign(sigma=1e9), method=method), forecast, atol=1e-4)


@pytest.mark.parametrize("rows", [[5], [5, 5], list(range(12)) * 200])
def test_any_number_of_sensors_works(dam, rows):
    forecast, table, truth = dam
    analysis = analyse(forecast, table.iloc[rows])
    assert flows.rmse(analysis.depth, truth.depth) < flows.rmse(forecast.depth, truth.depth)


def test_two_members_and_repeated_members_work(dam):
    forecast, table, _ = dam
    for members in ([0, 1], [0, 0, 1, 1, 2]):
        assert analyse(forecast.isel(member=members), table).depth.min() > 0


def test_with_nothing_to_learn_the_analysis_is_the_forecast(dam):
    forecast, table, _ = dam
    same = forecast.isel(member=[0, 0, 0])
    for ensemble, rows, cause in [
        (forecast, table.assign(value=np.nan, sigma=np.nan), "no usable observation"),
        (forecast, table[:0], "no usable observation"),
        (same, table, "identical"),
    ]:
        with pytest.warns(UserWarning, match=cause):
            xr.testing.assert_identical(analyse(ensemble, rows), ensemble)


def test_a_wild_value_is_reported_and_left_out(dam):
    forecast, table, _ = dam
    with pytest.warns(UserWarning, match="row 2.*-9999.*left out"):
        analysis = analyse(
            forecast, table.assign(value=table.value.where(table.index != 2, -9999)), method="log"
        )
    xr.testing.assert_allclose(analysis, analyse(forecast, table.drop(2), method="log"))


@pytest.mark.parametrize(
    "times", [[0.1, 0.2], pd.to_datetime(["2026-01-01", "2026-01-02 06:00"], format="ISO8601")]
)
def test_the_forecasts_time_chooses_among_the_tables(dam, times):
    forecast, table, _ = dam
    both = pd.concat([table.assign(time=times[0], value=5), table.assign(time=times[1])])
    expected = analyse(forecast, table, method="log").depth.values
    np.testing.assert_array_equal(
        analyse(forecast.assign_coords(time=times[1]), both, method="log").depth, expected
    )
    np.testing.assert_array_equal(analyse(forecast, both, method="log", time=times[1]).depth, expected)


def test_a_sensor_far_from_scattered_points_is_refused():
    forecast, table, _ = flows.twin(flows.bore_on_points, members=3)
    with pytest.raises(InputError, match="outside the domain"):
        analyse(forecast, table.assign(y=table.y + 0.2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"positive": ["velocity"]}, "velocity is -.* named positive"),
        ({"positive": "deep"}, "unknown variable 'deep'"),
        ({"settings": {"inflate": 2}}, "unknown key 'inflate'"),
        ({"threads": 0}, "threads"),
        ({"periodic": {"y": 1}}, "unknown axis 'y'"),
        ({"periodic": {"x": 1}}, "length of the whole ring"),
        ({"periodic": "x"}, "periodic: give each axis"),
        ({"parameters": "depth"}, "no number per member"),
        ({"conserved": "depth,velocity"}, "density, one to three momenta"),
        ({"gamma": 1.3}, "gamma: has no use"),
        ({"method": "tempered", "settings": {"localisation": 5}}, "weights have no place"),
    ],
)
def test_wrong_arguments_are_refused(dam, options, message):
    with pytest.raises(InputError, match=message):
        analyse(dam[0].assign(velocity=dam[0].velocity - 1), dam[1], **options)


def test_importing_the_package_and_its_command_loads_nothing_heavy():
    script = "import sys, neural_enkf, neural_enkf.cli; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout.split()
    assert not {"torch", "mlflow", "numba", "xarray"} & set(loaded)


@pytest.mark.parametrize("flow", [flows.bore_2d, flows.bore_on_points])
def test_longitude_and_latitude_are_x_and_y_in_either_order(flow):
    forecast, table, _ = flows.twin(flow, members=5)
    renamed = forecast.transpose("member", ...).transpose().rename(x="lon", y="lat")
    renamed = renamed.assign_coords({d: renamed[d].values for d in renamed.dims})
    expected = analyse(forecast, table, method="log").depth.values
    for columns in ({}, {"x": "lon", "y": "lat"}):
        analysis = analyse(renamed, table.rename(columns=columns), method="log")
        np.testing.assert_array_equal(analysis.depth.values.T, expected)


@pytest.mark.parametrize(
    ("settings", "method"),
    [({}, "morphing"), ({"inflation": 1.1}, "morphing"), ({"training": {"loss_target": 1e-3}}, "tempered")],
)
def test_the_default_is_morphing_unless_the_networks_are_set(dam, settings, method):
    reports = []
    analyse(dam[0].isel(member=slice(4)), dam[1], settings=settings, report=reports.append)
    assert reports[0].startswith(f"method: {method}")


@pytest.mark.parametrize("count", [1, 3])
def test_a_large_ensemble_and_a_dense_table_work(count):
    forecast, table, truth = flows.twin(flows.dam_break, members=120)
    dense = truth.depth.interp(x=np.linspace(500_010, 501_990, 200 * count))
    table = pd.DataFrame({"x": dense.x, "variable": "depth", "value": dense, "sigma": 0.5})
    assert flows.rmse(analyse(forecast, table).depth, truth.depth) < 0.1 * flows.rmse(
        forecast.depth, truth.depth
    )
