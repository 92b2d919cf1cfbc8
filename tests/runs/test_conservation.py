"""Model error and a smoother's updates keep the totals that the model keeps."""

import numpy as np
import pytest
import xarray as xr
from ring import X, pulse, ring

import neural_enkf
from neural_enkf.ensembles.laws.quantities import conservation

GAS_CONSTANT_OF_AIR = 287.05
NOISE = {"length": 1, "std": {"p": 8000, "T": 15}, "displacement": 0.1}


def tube(heat_loss=0, ends=("closed", "closed"), method="morphing", **changes):
    """A driver of twice the bore, whose pressure is uncertain."""
    sections = [
        {"length": 1, "bore": 0.1, "pressure": "driver", "temperature": 293},
        {"length": 2, "bore": 0.05, "pressure": 1e5, "temperature": 293},
    ]
    return {
        "tube": {"sections": sections, "cells": 60, "heat_loss": heat_loss, "ends": list(ends)},
        "members": 8,
        "prior": {"driver": {"mean": 4e5, "std": 0.1, "log": True}},
        "truth": {"driver": 4.2e5},
        "observations": {
            "variable": "p",
            "sensors": [1.5, 2.9],
            "noise": {"absolute": 2000},
            "interval": 0.003,
            "end": 0.009,
        },
        "methods": {method: {"model_error": NOISE}},
    } | changes


def mass_and_energy(states):
    """Work them out from the stored fields, up to a factor, as (cycle, stage, member)."""
    area = xr.where(states.x < 1, 4.0, 1.0)
    density = states.p.astype(float) / (GAS_CONSTANT_OF_AIR * states["T"])
    energy = states.p.astype(float) / 0.4 + density * states.u**2 / 2
    return (density * area).sum("x").values, (energy * area).sum("x").values


@pytest.mark.parametrize(
    ("gains", "verdict"),
    [([0.2, -0.1, -0.1], 1), ([0.2, -0.1, -0.09], -1), ([1e-7, 1e-7, 1e-7], 0), ([1e-3, 1e-3, 1e-3], -1)],
)
def test_a_total_is_kept_if_something_moves_and_the_gains_cancel(gains, verdict):
    assert conservation(np.ones(3), 1 + np.array(gains)) == verdict


@pytest.mark.parametrize(
    ("changes", "totals"),
    [
        ({}, ["mass", "energy"]),
        ({"heat_loss": 1}, ["mass"]),
        ({"ends": ("closed", "open")}, []),
        ({"laws": "none"}, []),
    ],
)
def test_a_tube_keeps_what_its_walls_and_ends_let_it_keep(changes, totals):
    states = neural_enkf.run(tube(**changes), method="morphing")
    assert (states.total.values.tolist() if "total_change" in states else []) == totals


def test_a_filters_model_error_leaves_each_member_its_mass_and_energy_from_the_first_cycle_on():
    case = tube(forecast_to=0.015)
    states = neural_enkf.run(case, method="morphing")
    blind = neural_enkf.run(case, method="none")
    assert np.abs(states.p[0, 0] - blind.p[0, 0]).max() > 8000
    for index, (total, untouched) in enumerate(
        zip(mass_and_energy(states), mass_and_energy(blind), strict=True)
    ):
        np.testing.assert_allclose(total[0, 0], untouched[0, 0], rtol=1e-5)
        np.testing.assert_allclose(total[1:, 0], total[:-1, 1], rtol=1e-5)
        change = total[:, 1].mean(axis=1) / untouched[0, 0].mean() - 1
        assert np.abs(change).max() > 1e-3
        np.testing.assert_allclose(states.total_change[:, index], change, atol=1e-5)


def test_without_found_laws_the_same_model_error_changes_the_mass():
    mass, _ = mass_and_energy(neural_enkf.run(tube(laws="none"), method="morphing"))
    assert np.abs(mass[1:, 0] / mass[:-1, 1] - 1).max() > 0.02


def test_a_smoother_only_blends_the_totals_so_members_of_one_mass_keep_it():
    case = tube(method="smoother", prior={"friction": {"mean": 1, "std": 0.5, "log": True}})
    case |= {"known": {"driver": 4e5}, "truth": {"driver": 4.6e5, "friction": 1}}
    case["tube"]["friction"] = "friction"
    case["observations"]["sampling"] = 0.0002
    states = neural_enkf.run(case, method="smoother")
    assert states.p[-1, 1].std("member").mean() > 500
    for total in mass_and_energy(states):
        np.testing.assert_allclose(total, total[0, 0, 0], rtol=1e-5)
    assert np.abs(states.total_change).max() < 1e-5


def test_readings_may_change_a_total_in_which_the_members_differ():
    """The truth gets a second pulse. The model cannot make it, but the members differ in their integrals."""
    states = neural_enkf.run(ring(truth={"source": 1}), method="smoother")
    assert states.total.values.tolist() == ["q"]
    totals = states.q.astype(float).mean("x").sel(stage="analysis")
    before_windows = 1 + states.height[-1, 1].mean() * (pulse(X).mean() - 1)
    change = float(totals[-1].mean() / before_windows - 1)
    assert abs(change) > 1e-4
    assert states.total_change[-1, 0] == pytest.approx(change, abs=1e-5)


@pytest.mark.parametrize("shape", ["cylinder", "sphere"])
def test_a_blast_is_summed_over_shells(shape):
    case = tube()
    for section in case["tube"]["sections"]:
        del section["bore"]
    case["tube"] = {"sections": case["tube"]["sections"], "cells": 60, "shape": shape}
    states = neural_enkf.run(case, method="morphing")
    assert states.total.values.tolist() == ["mass", "energy"]
    edges = np.linspace(0, 3, 61)
    mass = (states.p / states["T"]).values @ np.diff(edges ** {"cylinder": 2, "sphere": 3}[shape])
    np.testing.assert_allclose(mass[1:, 0], mass[:-1, 1], rtol=1e-5)


def test_water_keeps_its_volume_and_its_depth_stays_positive():
    case = {
        "water": {
            "grid": {"cells": [30, 8], "lower": [0, 0], "upper": [6, 1.6]},
            "boundaries": ["walls", "walls"],
            "solids": [[[3, 0], [3.6, 0], [3.6, 0.6], [3, 0.6]]],
            "gate": 2,
            "tailwater": 0,
        },
        "members": 8,
        "prior": {"level": {"mean": 0.4, "std": 0.04, "low": 0}},
        "truth": {"level": 0.42, "manning": 0.01},
        "observations": {
            "variable": "h",
            "sensors": [[1, 1], [4, 1]],
            "noise": {"absolute": 0.01},
            "interval": 0.5,
            "end": 1.5,
        },
        "methods": {"morphing": {"model_error": {"length": 1, "std": {"h": 0.03}, "displacement": 0.2}}},
    }
    states = neural_enkf.run(case, method="morphing")
    assert states.total.values.tolist() == ["volume"]
    volumes = states.h.astype(float).sum(["x", "y"]).values
    np.testing.assert_allclose(volumes[1:, 0], volumes[:-1, 1], rtol=1e-5)
    assert states.h.min() >= 0


def test_a_users_fractions_keep_their_totals_and_their_sum_while_a_decaying_field_is_free():
    x = (np.arange(40) + 0.5) / 40

    def start(parameters):
        a = 0.5 + parameters["height"] * np.exp(-(((x - parameters["place"]) / 0.1) ** 2))
        return xr.Dataset({"a": ("x", a), "b": ("x", 1 - a), "heat": ("x", a**2)}, {"x": x})

    def advance(state, t0, t1, parameters):
        moved = state.roll(x=5)
        return moved.assign(heat=0.9 * moved.heat)

    case = {
        "model": {"start": start, "advance": advance},
        "periodic": {"x": 1},
        "members": 8,
        "check": False,
        "prior": {"height": {"mean": 0.3, "std": 0.03}, "place": {"mean": 0.4, "std": 0.03}},
        "truth": {"height": 0.3, "place": 0.42},
        "observations": {"variable": "a", "sensors": [0.6], "noise": {"absolute": 0.02}, "times": [1, 2, 3]},
        "methods": {"morphing": {"model_error": {"length": 0.3, "std": {"a": 0.03, "heat": 0.03}}}},
    }
    states = neural_enkf.run(case, method="morphing")
    blind = neural_enkf.run(case, method="none")
    assert states.total.values.tolist() == ["a", "b"]
    np.testing.assert_allclose(states.a[0, 0].sum("x"), blind.a[0, 0].sum("x"), rtol=1e-5)
    np.testing.assert_allclose(states.a[1:, 0].sum("x"), states.a[:-1, 1].sum("x"), rtol=1e-5)
    np.testing.assert_allclose(states.a + states.b, 1, atol=1e-5)
    assert np.abs(states.heat[0, 0].sum("x") / blind.heat[0, 0].sum("x") - 1).max() > 0.02
