"""parameters.nc, which has the layout of ArviZ."""

import numpy as np
import pytest
import xarray as xr
from ring import advance, ring

import neural_enkf


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    monkeypatch.setattr("neural_enkf.reports.run_report._write_files", lambda *_: [])


def quick(**changes):
    case = ring(members=6, check=False, **changes)
    case["observations"] |= {"end": 1, "sampling": None}
    return case


@pytest.mark.parametrize("method", ["es-mda", "enkf"])
def test_it_holds_the_members_that_are_left(method, tmp_path):
    lost_speed = float(neural_enkf.run(quick(), method="none").speed[0, 0, 2])

    def fragile(state, t0, t1, parameters):
        if parameters["speed"] == lost_speed:
            raise OverflowError
        return advance(state, t0, t1, parameters)

    states = neural_enkf.run(quick(advance=fragile), method=method, output=tmp_path)
    left = states.isel(member=[0, 1, 3, 4, 5])
    with xr.open_datatree(tmp_path / "parameters.nc") as tree:
        assert set(tree.children) == {"posterior", "prior"}
        assert list(tree["posterior"].data_vars) == ["place", "height", "speed"]
        assert tree["posterior"].speed.sizes == {"chain": 1, "draw": 5}
        np.testing.assert_array_equal(tree["posterior"].speed[0], left.speed[-1, 1])
        np.testing.assert_array_equal(tree["prior"].place[0], left.place[0, 0])
    assert not (tmp_path / "none/parameters.nc").exists()


def test_a_parameter_may_be_called_draw_and_a_run_with_none_has_no_file(tmp_path):
    case = quick(estimate=["draw"])
    case["prior"]["draw"] = {"mean": 0, "std": 1}
    case["truth"]["draw"] = 0
    neural_enkf.run(case, method="es-mda", output=tmp_path / "one")
    with xr.open_dataset(tmp_path / "one/parameters.nc", group="posterior") as posterior:
        assert posterior.draw_.dims == ("chain", "draw")
    neural_enkf.run(quick(estimate=[]), method="es-mda", output=tmp_path / "none")
    assert not (tmp_path / "none/parameters.nc").exists()
