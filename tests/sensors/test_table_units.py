"""Units in a table's header or on a line of their own, gauge pressures, and a clock that starts again."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from conftest import cli
from fronts import TAPS, TRUE, analysed, assert_at_truth, gas, profile, taps

NAMES = [f"t{index}" for index in range(TAPS.size)]


def in_pascals(**attributes):
    forecast = gas(pressure=1e5).assign_coords(time=((), 0.004, attributes))
    return forecast.assign(p=forecast.p.assign_attrs(units="Pa"))


def scope(tmp_path, head, rows, status=0, forecast=None):
    """`rows` are pairs of a time and the front's place. The readings are in kPa."""
    (forecast or in_pascals(units="s")).to_netcdf(tmp_path / "forecast.nc")
    taps("p", 400, 100, name=NAMES).drop(columns="value").to_csv(tmp_path / "sensors.csv", index=False)
    lines = [[f"{v:g}" for v in (time, *profile(TAPS, 400, 100, place))] for time, place in rows]
    Path(tmp_path, "scope.csv").write_text("\n".join(map(",".join, [*head, *lines])))
    files = (tmp_path / name for name in ("forecast.nc", "scope.csv", "sensors.csv", "out.nc"))
    result = cli("analyse", next(files), next(files), "--sensors", next(files), "-o", next(files))
    assert result.exit_code == status, result.stderr
    if not status:
        assert_at_truth(xr.load_dataset(tmp_path / "out.nc").p)
    return result.stderr


IN_MILLISECONDS = [(0.004, 0.4), (2, 0.45), (4, TRUE), (6, 0.6)]
HEADER = ["Time (ms)", *(f"{name} [kPa]" for name in NAMES)]


@pytest.mark.parametrize("head", [[HEADER], [["time", *NAMES], ["ms", *["kPa"] * len(NAMES)]]])
def test_units_in_the_header_or_under_it_are_applied(tmp_path, head):
    scope(tmp_path, head, IN_MILLISECONDS)


def test_a_time_that_could_be_either_of_two_rows_is_refused(tmp_path):
    assert "may be in that or in seconds" in scope(tmp_path, [HEADER], IN_MILLISECONDS, 2, in_pascals())


def test_a_rerun_that_was_appended_takes_the_place_of_the_first(tmp_path):
    rows = [(time, place) for place in (0.4, TRUE) for time in range(7)]
    assert "line 9: the time starts again" in scope(tmp_path, [HEADER], rows)


@pytest.mark.parametrize(("unit", "pascals"), [("barg", 1e5), ("psig", 6894.757293), ("kPa(g)", 1e3)])
def test_a_gauge_pressure_counts_from_the_ambient_one(unit, pascals):
    expected = analysed(in_pascals(), taps("p", 4e5, 1e5))[0].p
    standard = taps("p", (4e5 - 101325) / pascals, (1e5 - 101325) / pascals, unit=unit)
    analysis, said = analysed(in_pascals(), standard)
    np.testing.assert_allclose(analysis.p, expected, rtol=1e-6)
    assert "ambient pressure of 101325 Pa" in said
    own = taps("p", 3.2e5 / pascals, 0.2e5 / pascals, unit=unit, ambient=8e4 / pascals)
    analysis, said = analysed(in_pascals(), own)
    np.testing.assert_allclose(analysis.p, expected, rtol=1e-6)
    assert "ambient" not in said


def test_torr_is_converted():
    analysis, _ = analysed(in_pascals(), taps("p", 4e5 / 133.322, 1e5 / 133.322, unit="Torr"))
    assert_at_truth(analysis.p)
