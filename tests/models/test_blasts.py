"""Cylindrical and spherical blasts, against Sedov's similarity solution."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import neural_enkf
from neural_enkf import InputError
from neural_enkf.models.flows.boundaries import Watch
from neural_enkf.models.protocol import Step
from neural_enkf.models.tube import TubeModel
from neural_enkf.models.tube_settings import Tube
from neural_enkf.runs.results import Result

AIR = 287.05
DIMENSIONS = {"cylinder": 2, "sphere": 3}
SEDOVS_XI = {"cylinder": 1.004, "sphere": 1.033}  # for gamma = 1.4
DENSITY = 1e5 / (AIR * 290)


def blast(shape, energy, charge=2.0, **keys):
    """A model of 200 m of air, with the energy within the radius `charge`."""
    air = {"pressure": 1e5, "temperature": 290} | ({"bore": 0.1} if shape == "tube" else {})
    sections = [air | {"length": charge, "energy": energy}, air | {"length": 200 - charge}]
    return TubeModel(Tube(tube={"shape": shape, "sections": sections} | keys))


def after(model, duration, watch=None):
    return model.moved(model.initial({}), Step(0, 1, 0, duration, {}), watch or Watch())


def mass_and_energy(model, state):
    """The totals in a cylinder or a sphere, with the shells' volumes worked out here."""
    T, u, p = state
    radii = np.linspace(0, 200, T.size + 1)
    volumes = np.diff(np.pi * radii**2 if model.tube.shape == "cylinder" else 4 / 3 * np.pi * radii**3)
    density = p / (8.314462618 / 0.028965 * T)
    return np.array([density, p / 0.4 + density * u**2 / 2]) @ volumes


def similarity_solution(dimensions, shares):
    """Sedov's density, velocity and pressure at shares of the shock's radius, for density and speed 1."""

    def slopes(share, values):
        rho, u, p = values
        drift = u - share
        matrix = [[drift, rho, 0], [0, drift, 1 / rho], [-1.4 * drift / rho, 0, drift / p]]
        return np.linalg.solve(matrix, [-(dimensions - 1) * rho * u / share, dimensions * u / 2, dimensions])

    behind_shock = [6, 1 / 1.2, 1 / 1.2]
    solution = solve_ivp(slopes, [1, shares.min()], behind_shock, dense_output=True, rtol=1e-10, atol=1e-12)
    return solution.sol(shares)


@pytest.mark.parametrize("shape", DIMENSIONS)
@pytest.mark.parametrize("radius", [90, 180])
def test_a_strong_blast_is_sedovs(shape, radius):
    dimensions = DIMENSIONS[shape]
    energy = 7e15
    time = np.sqrt((radius / SEDOVS_XI[shape]) ** (dimensions + 2) * DENSITY / energy)
    speed = 2 / (dimensions + 2) * radius / time
    model = blast(shape, energy, charge=0.5)
    T, u, p = after(model, time)
    x = model.axes[0]
    front = x[np.diff(p).argmin()] + 0.25
    assert front == pytest.approx(radius, abs=0.75)

    behind = (x > 0.2 * radius) & (x < radius - 2)
    ours = np.array([p / (AIR * T * DENSITY), u / speed, p / (DENSITY * speed**2)])[:, behind]
    exact = similarity_solution(dimensions, x[behind] / radius)
    errors = np.abs(ours - exact).mean(axis=1) / [6, 1 / 1.2, 1 / 1.2]
    assert errors.max() < 0.007


@pytest.mark.parametrize("shape", DIMENSIONS)
@pytest.mark.parametrize(("energy", "charge"), [(7e11, 3.3), (7e13, 0.7), (7e15, 0.01)])
def test_a_blast_gets_exactly_its_energy_and_keeps_it_and_its_mass(shape, energy, charge):
    model = blast(shape, energy, charge, cells=100)
    quiet = mass_and_energy(model, blast(shape, 0, charge, cells=100).initial({}))
    for state in (model.initial({}), after(model, 0.062)):
        np.testing.assert_allclose(mass_and_energy(model, state), quiet + np.array([0, energy]), rtol=1e-9)


@pytest.mark.parametrize("charge", [0.001, 0.7, 30])
def test_a_tube_gets_exactly_its_energy_too(charge):
    _, _, p = blast("tube", 1e6, charge).initial({})
    assert np.sum(p - 1e5) / 0.4 * 0.5 * np.pi * 0.05**2 == pytest.approx(1e6)


@pytest.mark.parametrize("shape", DIMENSIONS)
@pytest.mark.parametrize("end", ["closed", "open"])
def test_a_gas_at_rest_stays_at_rest(shape, end):
    _, u, p = after(blast(shape, 0, cells=50, ends=["closed", end]), 2.0)
    assert np.abs(u).max() < 1e-9
    np.testing.assert_allclose(p, 1e5, rtol=1e-12)


def test_a_stretched_charge_gets_exactly_its_energy():
    air = {"pressure": 1e5, "temperature": 290}
    sections = [air | {"length": "radius", "energy": 1e9}, air | {"length": 9}]
    model = TubeModel(Tube(tube={"shape": "sphere", "sections": sections}).with_nominal({"radius": 1}))
    _, _, p = model.initial({"radius": 2})
    np.testing.assert_allclose(p[model.axes[0] < 1], 1e5 + 0.4 * 1e9 / (4 / 3 * np.pi * 2**3))


def test_the_fireball_does_not_shrink_the_time_step():
    watch = Watch()
    after(blast("sphere", 7e13), 0.062, watch)
    assert watch.times.size < 4000


def blast_case(section=None, **keys):
    air = {"pressure": 1e5, "temperature": 290}
    sections = [air | {"length": 2, "energy": "charge"} | (section or {}), air | {"length": 198}]
    seen = {"variable": "p", "sensors": [60, 120], "noise": {"absolute": 2e5}}
    return {
        "tube": {"shape": "sphere", "sections": sections, "cells": 100, "ends": ["closed", "open"]} | keys,
        "members": 12,
        "prior": {"charge": {"mean": 5e13, "std": 0.5, "log": True}},
        "estimate": ["charge"],
        "truth": {"charge": 7e13},
        "observations": seen | {"interval": 0.015, "sampling": 5e-4, "end": 0.03},
    }


def test_a_run_finds_a_blasts_energy_and_opens_again(tmp_path):
    states = neural_enkf.run(blast_case(), output=tmp_path)
    assert float(states.charge[-1, 1].mean()) == pytest.approx(7e13, rel=0.03)
    assert Result(tmp_path).case.model.tube.shape == "sphere"


@pytest.mark.parametrize(
    ("case", "words"),
    [
        (blast_case({"bore": 0.1}), "sections.0.bore: a sphere has none"),
        (blast_case(shape="tube"), "sections.0.bore: is missing"),
        (blast_case(friction=2), "friction: a sphere has no wall"),
        (blast_case(ends=["open", "open"]), "the first is the sphere's centre"),
        (blast_case() | {"prior": {"charge": {"mean": 5e13, "std": 1e13}}}, "energy: must not be below 0"),
    ],
)
def test_a_mistake_in_a_blast_is_named(case, words):
    with pytest.raises(InputError, match=words):
        neural_enkf.run(case)
