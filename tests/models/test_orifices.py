"""The tube's diaphragms and vented ends, against the theories of orifices, area changes and acoustics."""

import numpy as np
import pytest
from scipy.optimize import brentq

import neural_enkf
from neural_enkf import InputError
from neural_enkf.models.flows.boundaries import Watch
from neural_enkf.models.protocol import Step
from neural_enkf.models.tube import TubeModel
from neural_enkf.models.tube_settings import Tube

AIR = 8.314462618 / 0.028965
SOUND = np.sqrt(1.4 * AIR * 300)
AREA = np.pi / 4 * 0.05**2


def tube(*sections, **keys):
    sections = [{"bore": 0.05, "temperature": 300} | section for section in sections]
    return TubeModel(Tube(tube={"sections": sections, "friction": 0, "heat_loss": 0} | keys))


def after(model, *times, start=None, watch=None):
    """The state at the last of the times, each of which ends a window."""
    state = model.initial({}) if start is None else start
    for first, last in zip((0, *times), times, strict=False):
        state = model.moved(state, Step(0, 1, first, last, {}), watch or Watch())
    return state


def choked_flow(pressure, area):
    """The mass per second from a vessel of air at 300 K."""
    return 1.4 * pressure * area / SOUND / 1.2**3


def area_over_throat(mach):
    return ((1 + 0.2 * mach**2) / 1.2) ** 3 / mach


@pytest.mark.parametrize("cells", [21, 50, 200])
@pytest.mark.parametrize(("opening_time", "open_for"), [(0, 0.01), (0.004, 0.008), (0.02, 0.0025)])
def test_a_small_hole_chokes_and_opens_in_proportion_to_the_time(cells, opening_time, open_for):
    driver = {"length": 1.03, "pressure": 1e6, "open_share": 1e-4, "opening_time": opening_time}
    model = tube(driver, {"length": 0.97, "pressure": 1e5}, cells=cells)
    T, _, p = after(model, 0.01)
    geometry = model.geometry({})
    driver_mass = p / (AIR * T) @ (geometry.volumes * geometry.shares[0])
    lost = 1e6 / (AIR * 300) * 1.03 * AREA - driver_mass
    assert lost == pytest.approx(choked_flow(1e6, 1e-4 * AREA) * open_for, rel=1e-3)


@pytest.mark.parametrize("direction", [1, -1])
def test_a_slow_flow_through_a_hole_has_borda_and_carnots_loss(direction):
    pressures = [1.002e5, 1e5][::direction]
    first = {"length": 0.5, "pressure": pressures[0], "open_share": 0.3}
    model = tube(first, {"length": 0.5, "pressure": pressures[1]}, cells=20, ends=["open", "open"])
    T, u, p = after(model, 0.05)
    loss = 0.5 * p[0] / (AIR * T[0]) * u[0] ** 2 * (1 / 0.3 - 1) ** 2
    assert np.sign(u[0]) == direction
    assert direction * (p[0] - p[-1]) == pytest.approx(loss, rel=0.005)


@pytest.mark.parametrize(("bore", "share"), [(0.05, 0.3), (0.1, 0.6), (0.1, 1), (0.05, 1)])
def test_the_shock_converges_to_that_of_a_tube_with_a_choked_throat(bore, share):
    # An expansion brings the driver's gas to the Mach number that the throat allows.
    entry_mach = brentq(lambda mach: area_over_throat(mach) - (bore / 0.05) ** 2 / share - 1e-12, 1e-3, 1)
    cooling = 1 / (1 + 0.2 * entry_mach)
    total_sound = SOUND * cooling * np.sqrt(1 + 0.2 * entry_mach**2)
    total_pressure = 1e6 * (total_sound / SOUND) ** 7
    # The jet fills the bore at the speed of sound, and a second expansion takes it to the shock's pressure.
    sonic_speed = total_sound / np.sqrt(1.2)
    sonic_pressure = share * total_pressure / 1.2**3.5

    def mismatch(mach):
        expanded = sonic_speed * (6 - 5 * (1e4 * (7 * mach**2 - 1) / 6 / sonic_pressure) ** (1 / 7))
        return expanded - SOUND / 1.2 * (mach - 1 / mach)

    exact = 1e4 * (7 * brentq(mismatch, 1, 5) ** 2 - 1) / 6
    errors = []
    for cells in (100, 800):
        driver = {"length": 0.703, "bore": bore, "pressure": 1e6, "open_share": share, "opening_time": 1e-12}
        model = tube(driver, {"length": 1.297, "pressure": 1e4}, cells=cells)
        _, _, p = after(model, 1.3e-3)
        errors.append(abs(np.interp(1.5, model.axes[0], p) / exact - 1))
    assert errors[1] < min(0.001, errors[0])


def test_a_closed_diaphragm_holds_two_gases_at_rest():
    driver = {"length": 1.03, "bore": 0.1, "gas": "helium", "pressure": 1e7, "opening_time": 1e20}
    model = tube(driver, {"length": 0.97, "pressure": 1e3}, cells=21)
    np.testing.assert_allclose(after(model, 0.05), model.initial({}), rtol=1e-10, atol=1e-8)
    assert set(model.initial({})[2].round()) == {1e7, 1e3}


def test_two_diaphragms_keep_the_mass_and_the_energy_whatever_the_windows():
    driver = {"length": 1, "gas": "helium", "pressure": 3e6, "opening_time": 1e-3, "open_share": 0.7}
    middle = {"length": 1, "bore": 0.03, "pressure": 1e4, "opening_time": 4e-3, "open_share": 0.9}
    model = tube(driver, middle, {"length": 1.1, "bore": 0.08, "pressure": 1e2}, cells=150)

    def totals(state):
        T, u, p, R, cv = state
        density = p / (R * T)
        return np.array([density, density * R, density * (cv * T + u**2 / 2)]) @ model.geometry({}).volumes

    whole = after(model, 5e-3)
    in_windows = after(model, 3e-4, 7e-4, 2e-3, 5e-3)
    np.testing.assert_allclose(totals(whole), totals(model.initial({})), rtol=1e-11)
    assert np.abs(in_windows[2] - whole[2]).mean() < 1e-3 * whole[2].mean()


@pytest.mark.parametrize("velocity", [100, -100, 900, -900])
def test_a_diaphragm_that_has_opened_fully_is_no_obstacle(velocity):
    blown = {"length": 0.5, "pressure": 1e5, "velocity": velocity}
    model = tube(blown | {"opening_time": 1e-12}, blown, cells=20, ends=["open", "open"])
    start = model.initial({})
    np.testing.assert_allclose(model.moved(start, Step(0, 2, 1.0, 1.01, {}), Watch()), start, rtol=1e-8)


@pytest.mark.parametrize(("end", "reflection"), [("vented", -1), ("closed", 1), ("open", 0)])
@pytest.mark.parametrize("direction", [1, -1])
def test_an_end_reflects_sound_as_acoustics_says(end, reflection, direction):
    model = tube({"length": 1, "pressure": 1e5}, ends=[end, end])
    pulse = 1e-4 * np.exp(-(((model.axes[0] - 0.5) / 0.1) ** 2))
    start = np.array([300 * (1 + pulse / 3.5), direction * SOUND * pulse / 1.4, 1e5 * (1 + pulse)])
    _, _, p = after(model, 1 / SOUND, start=start)
    np.testing.assert_allclose(p / 1e5 - 1, reflection * pulse, atol=2e-6)


def test_a_tube_with_one_vented_end_rings_at_a_quarter_wave():
    model = tube({"length": 1, "pressure": 1e5}, ends=["closed", "vented"], cells=100)
    mode = 1e-4 * np.cos(np.pi / 2 * model.axes[0])
    watch = Watch([0])
    after(
        model, 20 / SOUND, start=np.array([300 * (1 + mode / 3.5), 0 * mode, 1e5 * (1 + mode)]), watch=watch
    )
    expected = 1e-4 * np.cos(2 * np.pi * watch.times * SOUND / 4)
    np.testing.assert_allclose(watch.values[:, 2, 0] / 1e5 - 1, expected, atol=2e-6)


@pytest.mark.parametrize(
    ("pressure", "velocity", "mass_flow"),
    [
        (1e6, 0, 1.4e6 * AREA / SOUND / 1.2**6),  # the sonic point of a centred expansion
        (1e5, 700, 1e5 / (AIR * 300) * 700 * AREA),  # a supersonic flow does not notice the end
        (1e3, 0, -choked_flow(1e5, AREA)),  # the room's air rushes in
    ],
)
def test_a_vented_end_chokes_both_ways(pressure, velocity, mass_flow):
    model = tube({"length": 1, "pressure": 1e5}, ends=["closed", "vented"])
    start = np.outer([300, velocity, pressure], np.ones(400))
    masses = []
    for time in (3e-4, 6e-4):
        T, _, p = after(model, time, start=start)
        masses.append(np.sum(p / (AIR * T)) * AREA / 400)
    assert (masses[0] - masses[1]) / 3e-4 == pytest.approx(mass_flow, rel=0.005)


def case_with(first=None, second=None, share=None):
    driver = {"length": 1, "bore": 0.05, "pressure": 5e5, "temperature": 300}
    driven = driver | {"length": 2, "pressure": 1e5} | (second or {})
    driver |= {"open_share": "share", "opening_time": 5e-4} | (first or {})
    seen = {"variable": "p", "sensors": [2], "noise": {"absolute": 2000}}
    return {
        "tube": {"sections": [driver, driven], "cells": 50, "ends": ["closed", "vented"]},
        "members": 12,
        "prior": {"share": share or {"mean": 0.6, "std": 0.2, "low": 0, "high": 1}},
        "estimate": ["share"],
        "truth": {"share": 0.4},
        "observations": seen | {"interval": 5e-3, "sampling": 1e-4, "end": 0.01},
    }


def test_a_run_finds_the_open_share():
    assert float(neural_enkf.run(case_with()).share[-1, 1].mean()) == pytest.approx(0.4, rel=0.02)


@pytest.mark.parametrize(
    ("case", "words"),
    [
        (case_with(share={"mean": 0.6, "std": 0.2, "low": 0}), "must not be above 1, so prior.share needs"),
        (case_with(share={"mean": 0.6, "std": 0.2, "high": 1}), "must be above 0, so prior.share needs"),
        (case_with({"open_share": 1.2, "opening_time": "share"}), "0.open_share: must not be above 1"),
        (case_with({"opening_time": -1}), "0.opening_time: must not be below 0"),
        (case_with({"length": 0.01}), "within a cell of an end"),
        (case_with(second={"open_share": 0.5}), "sections.1: the last section ends in no diaphragm"),
    ],
)
def test_a_mistake_in_a_diaphragm_is_named(case, words):
    with pytest.raises(InputError, match=words):
        neural_enkf.run(case)
