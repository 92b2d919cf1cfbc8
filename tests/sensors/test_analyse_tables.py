"""Measurements as instruments write them: times, units, dead sensors, walls and a column per sensor."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import cli
from fronts import PLACES, TAPS, TRUE, analysed, assert_at_truth, gas, taps

from neural_enkf import InputError
from neural_enkf.ensembles.datasets.nodes import arrange
from neural_enkf.sensors.interpolation import interpolation
from neural_enkf.support.units import conversion

QUICK = {"method": "log"}
EXPECTED = analysed(gas(), **QUICK)[0].p.values


def series(times, true):
    return pd.concat(
        [taps(place=TRUE if index == true else 0.3, time=time) for index, time in enumerate(times)]
    )


@pytest.mark.parametrize("decoded", [False, True])
def test_every_ten_minute_stamp_in_hours_since_1900_finds_its_rows(decoded):
    dates = pd.date_range("2026-03-01", periods=7, freq="10min")
    for index, date in enumerate(dates):
        hours = (date - pd.Timestamp("1900-01-01")) / pd.Timedelta("1h")
        forecast = gas().assign_coords(
            valid=((), hours, {"units": "hours since 1900-01-01", "standard_name": "time"})
        )
        analysis, said = analysed(
            xr.decode_cf(forecast) if decoded else forecast, series(dates, index), **QUICK
        )
        np.testing.assert_array_equal(analysis.p, EXPECTED)
        assert f"time: {date} in the table, {date} in the forecast" in said and "warning" not in said


START = ((), 6, {"standard_name": "forecast_reference_time", "units": "hours since 2026-01-01"})


@pytest.mark.parametrize(
    ("coordinates", "times"),
    [
        ({"t": np.float32(0.3)}, [0.2, 0.1 + 0.2]),
        ({"time": 1 / 3}, [0.166667, 0.333333]),
        ({"time": ((), 3.5, {"units": "days", "calendar": "none"})}, [3, 3.5]),
        ({"time": ((), 2.0, {"units": "seconds since the start"})}, [1, 2]),
        ({"time": np.timedelta64(90, "s")}, [60, 90]),
        ({"Times": "2026-01-01_12:00:00"}, ["2026-01-01 06:00", "2026-01-01T13:00+01:00"]),
        (
            {"time": ((), 59, {"units": "days since 2026-01-01", "calendar": "360_day"})},
            ["2026-02-28", "2026-02-30"],
        ),
        (
            {"time": START, "lead": ((), 90, {"standard_name": "forecast_period", "units": "minutes"})},
            ["2026-01-01 06:00", "2026-01-01 07:30"],
        ),
        (
            {"time": START, "v": ((), 8, START[2] | {"standard_name": "time"})},
            ["2026-01-01 06:00", "2026-01-01 08:00"],
        ),
    ],
)
def test_the_forecasts_time_is_found_however_it_is_written(coordinates, times):
    analysis, said = analysed(gas().assign_coords(coordinates), series(times, 1), **QUICK)
    np.testing.assert_array_equal(analysis.p, EXPECTED)
    assert "warning" not in said


def test_a_table_at_another_time_is_warned_of_or_refused():
    forecast = gas().assign_coords(time=0.2)
    assert "at the time 0.1, but the forecast is at 0.2" in analysed(forecast, taps(time=0.1), **QUICK)[1]
    assert "but the forecast is at 0.2" in analysed(forecast, series([0.1, 0.2], 0), time=0.1, **QUICK)[1]
    with pytest.raises(InputError, match=r"no row has the time 0.2"):
        analysed(forecast, series([0.1, 0.21], 0))
    coarse = ((), np.float32(1_106_000), {"units": "hours since 1900-01-01"})
    with pytest.raises(InputError, match="too coarsely"):
        analysed(forecast.assign_coords(time=coarse), series([1_106_000, 1_106_000.05], 0))


def test_a_member_at_another_time_is_refused_or_skipped():
    forecast = gas().assign_coords(time=("member", [0.1] + [0.2] * 13))
    with pytest.raises(InputError, match=r"member 0 is at the time 0.1, and others at 0.2"):
        analysed(forecast)
    xr.testing.assert_identical(analysed(forecast, skip_failed=True)[0].p[0], forecast.p[0])


@pytest.mark.parametrize(
    ("given", "wanted", "expected"),
    [
        ("kPa", "Pa", (1e3, 0)),
        ("mb", "kg m-1 s-2", (100, 0)),
        ("psi", "N/m^2", (6894.757, 0)),
        ("°C", "K", (1, 273.15)),
        ("deg F", "degC", (5 / 9, -160 / 9)),
        ("g/cm3", "kg.m-3", (1e3, 0)),
        ("cm/s", "m s**-1", (0.01, 0)),
        ("%", "1", (0.01, 0)),
    ],
)
def test_units_are_converted_as_people_spell_them(given, wanted, expected):
    assert conversion(given, wanted) == pytest.approx(expected)


def test_a_tables_units_are_converted_or_refused_by_name():
    forecast = gas()
    forecast.p.attrs["units"] = "bar"
    table = taps("p", 400, 100, unit="kPa")
    np.testing.assert_allclose(analysed(forecast, table, **QUICK)[0].p, EXPECTED)
    for unit in ("m", "degg", "9**9**9"):
        with pytest.raises(InputError, match=r"row 0: unit .* cannot be converted to 'bar'"):
            analysed(forecast, table.assign(unit=unit))
    assert "declares no unit" in analysed(gas(), taps(unit="Pa"), **QUICK)[1]
    with pytest.raises(InputError, match="'kPa' differs from 'Pa'"):
        analysed(gas(), taps(unit=["Pa", "kPa"] * 4))


@pytest.mark.parametrize("reading", [-9999, -999.9, 0, -2e5, 1e20, -1e300])
def test_an_impossible_reading_is_left_out(reading):
    forecast, table = gas(pressure=1e5), taps("p", 4e5, 1e5)
    analysis, said = analysed(
        forecast, table.assign(value=table.value.where(table.index != 3, reading)), **QUICK
    )
    xr.testing.assert_allclose(analysis, analysed(forecast, table.drop(3), **QUICK)[0])
    assert "row 3" in said and "1 of them left out" in said


def test_repeated_rows_count_once():
    analysis, said = analysed(gas(), pd.concat([taps()] * 3), **QUICK)
    np.testing.assert_array_equal(analysis.p, EXPECTED)
    assert "16 repeated rows" in said


def test_an_analysis_that_does_not_fit_is_warned_of():
    contradictory = taps().assign(value=[1, 4] * 4)
    assert "fits the observations very badly" in analysed(gas(), contradictory)[1]
    agreeable = taps().assign(value=gas().p.mean("member").interp(x=TAPS).values)
    assert "worse than the forecast" in analysed(gas(), agreeable.assign(sigma=0.01), method="particle")[1]


@pytest.mark.parametrize("kind", ["curvilinear", "scattered"])
def test_sensors_read_a_linear_field_exactly_in_thin_curved_cells(kind):
    angle, height = np.meshgrid(np.linspace(0, 2.5, 40), np.geomspace(1e-6, 1, 30))
    x, y = (1 + height) * np.cos(angle), (1 + height) * np.sin(angle)
    geometry = arrange([x, y] if kind == "curvilinear" else [x.ravel(), y.ravel()], [None, None]).geometry
    turn, radius = np.random.default_rng(0).uniform(0.05, 2.45, 60), np.repeat([1, 1.001, 1.3], 20)
    sensors = radius * np.array([np.cos(turn), np.sin(turn)])
    points, weights, outside = interpolation(geometry, sensors)
    assert not outside.any() and weights.min() >= 0
    np.testing.assert_allclose((geometry.nodes[:, points] * weights).sum(axis=-1), sensors, atol=1e-8)
    assert interpolation(geometry, np.array([[0.1, 3.0], [0.3, 0.5]])).outside.all()


@pytest.mark.parametrize("shear", [0, 0.1])
@pytest.mark.parametrize("height", [0, 1e-5, 0.04])
@pytest.mark.parametrize("scattered", [False, True])
def test_taps_between_the_nodes_of_thin_wall_cells_find_the_slope(shear, height, scattered):
    x, y = np.meshgrid(np.linspace(0, 1, 16), np.geomspace(1e-5, 1, 25))
    x = x + shear * y
    forecast = xr.Dataset(
        {"p": (("member", "j", "i"), 1 + np.multiply.outer(PLACES, x))},
        {"x": (("j", "i"), x), "y": (("j", "i"), y)},
    )
    forecast = forecast.stack(node=["j", "i"], create_index=False) if scattered else forecast
    table = taps(y=height).assign(value=1 + TRUE * TAPS, sigma=1e-3)
    slopes = (analysed(forecast, table)[0].p.values.reshape(14, 25, 16)[:, 0, 8] - 1) / x[0, 8]
    assert slopes.mean() == pytest.approx(TRUE, abs=0.003)


def test_a_sensor_in_a_solid_is_refused():
    with pytest.raises(InputError, match=r"row 0: x '0.25' places the sensor in a solid"):
        analysed(gas().where(gas().x > 0.3))


NAMES = [f"P{k}" for k in range(8)]
SENSORS = taps().drop(columns="value").assign(name=NAMES)
ROWS = [[0.1, *taps(place=0.3).value], [0.2, *taps().value]]
WIDE = pd.DataFrame(ROWS, columns=["time", *NAMES])


def test_a_frame_with_a_column_per_sensor_is_read():
    analysis, said = analysed(gas(), WIDE.assign(battery=12.0), sensors=SENSORS, time=0.2, **QUICK)
    np.testing.assert_array_equal(analysis.p, EXPECTED)
    assert "not used: battery" in said
    with pytest.raises(InputError, match="no column 'p3'"):
        analysed(gas(), WIDE.drop(columns="P3"), sensors=SENSORS, time=0.2)


PROBES = (
    "".join(f"# Probe {k} ({x} 0 0)\n" for k, x in enumerate(TAPS)) + "#  Probe 0 1 2 3 4 5 6 7\n#  Time\n"
)


@pytest.mark.parametrize(
    "text",
    [
        WIDE.to_csv(index=False),
        WIDE.rename(columns={"time": "Time [s]"}).to_csv(index=False, sep=";", decimal=","),
        "TOA5,logger\n" + WIDE.to_csv(index=False).replace("\n", "\ns" + ",bar" * 8 + "\n", 1),
        PROBES + "".join("  " + "   ".join(map(str, row)) + "\n" for row in ROWS),
    ],
)
def test_loggers_and_probes_files_are_read(tmp_path, monkeypatch, text):
    monkeypatch.chdir(tmp_path)
    gas().assign_coords(time=0.2).to_netcdf("forecast.nc")
    SENSORS.to_csv("sensors.csv", index=False)
    (tmp_path / "p").write_text(text)
    result = cli("analyse", "forecast.nc", "p", "--sensors", "sensors.csv", "-o", "out.nc", "--method", "log")
    assert result.exit_code == 0, result.stderr
    np.testing.assert_allclose(xr.load_dataset("out.nc").p, EXPECTED)


def test_a_component_of_a_probed_vector_is_read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gas().assign(U=xr.concat([0 * gas().u, gas().u], "k")).to_netcdf("forecast.nc")
    SENSORS.assign(variable="Uy", sigma=0.02).to_csv("sensors.csv", index=False)
    (tmp_path / "U").write_text(PROBES + "0.2 " + " ".join(f"(0 {u} 0)" for u in taps("u", 0.7, 0).value))
    assert cli("analyse", "forecast.nc", "U", "--sensors", "sensors.csv", "-o", "out.nc").exit_code == 0
    assert_at_truth(xr.load_dataset("out.nc").p)


def test_a_sensor_on_the_edge_of_a_cloud_reads_points_near_it():
    cloud = np.random.default_rng(0).random((3, 4000))
    sensors = np.array([np.linspace(0.1, 0.9, 20), np.full(20, 0.5), np.tile([0, 0.003], 10)])
    points, weights, outside = interpolation(arrange(list(cloud), [None] * 3).geometry, sensors)
    assert (
        not outside.any()
        and (np.abs(cloud[0, points] - sensors[0, :, None]) * weights).sum(axis=1).max() < 0.1
    )


def test_a_lone_axis_is_the_tables_x_whatever_it_stands_for():
    forecast = gas().rename(x="level")
    forecast.level.attrs["standard_name"] = "depth"
    np.testing.assert_array_equal(analysed(forecast, **QUICK)[0].p, EXPECTED)
