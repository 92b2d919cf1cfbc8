"""The tube model, against gas dynamics' exact results, and the measured shots."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import neural_enkf
from neural_enkf import InputError
from neural_enkf.models.flows.boundaries import Watch
from neural_enkf.models.flows.riemann import solve_riemann
from neural_enkf.models.protocol import Step
from neural_enkf.models.tube import TubeModel
from neural_enkf.models.tube_settings import Tube
from neural_enkf.reports.verdict import verdict
from neural_enkf.runs.cases.config import Config, RunName
from neural_enkf.runs.results import Result
from neural_enkf.runs.running import run_experiment
from neural_enkf.sensors.tables.downloads import local_copy
from studies.tube import shot_scores

AIR = 287.05


def flow(duration, *sections, **keys):
    """x, the areas, and T, u, p after that time."""
    sections = [{"bore": 0.05, "temperature": 300} | section for section in sections]
    model = TubeModel(Tube(tube={"sections": sections, "friction": 0, "heat_loss": 0} | keys))
    return (
        model.axes[0],
        model.geometry({}).volumes / model.spacing[0],
        *model.moved(model.initial({}), Step(0, 1, 0, duration, {}), Watch())[:3],
    )


def test_a_burst_gives_the_exact_riemann_solution():
    x, _, T, u, p = flow(6e-4, {"length": 0.5, "pressure": 1e6}, {"length": 0.5, "pressure": 1e5})
    exact = solve_riemann([1e6 / AIR / 300, 0, 1e6], [1e5 / AIR / 300, 0, 1e5], x - 0.5, 6e-4, 1.4)
    for ours, theirs in zip((p / (AIR * T), u, p), exact, strict=True):
        assert np.abs(ours - theirs).mean() < 0.006 * np.ptp(theirs)


def test_a_helium_driver_gives_the_shock_tube_equations_shock():
    x, _, _, _, p = flow(
        4e-4, {"length": 0.5, "pressure": 1e6, "gas": "helium"}, {"length": 0.5, "pressure": 2e4}
    )
    sounds = np.sqrt(1.4 * AIR / (5 / 3 * 2077.3))

    def driver(mach):
        return (7 * mach**2 - 1) / 6 * (1 - 2 / 3 / 2.4 * sounds * (mach - 1 / mach)) ** -5 - 50

    mach = brentq(driver, 1, 5)
    assert x[p > 6e4][-1] == pytest.approx(0.5 + 4e-4 * mach * np.sqrt(1.4 * AIR * 300), abs=0.006)
    assert np.interp(0.85, x, p) == pytest.approx(2e4 * (7 * mach**2 - 1) / 6, rel=0.015)


@pytest.mark.parametrize("velocity", [100, -100, 900])
def test_a_moving_contact_of_two_gases_leaves_the_pressure_level(velocity):
    blown = {"pressure": 1e5, "velocity": velocity}
    helium = blown | {"length": 0.403, "gas": "helium", "temperature": 150}
    air = blown | {"length": 0.597, "temperature": 900}
    x, _, T, u, p = flow(3e-4, helium, air, ends=["open", "open"], cells=200)
    np.testing.assert_allclose(p, 1e5, rtol=1e-10)
    np.testing.assert_allclose(u, velocity, rtol=1e-10)
    assert x[T > 525][0] == pytest.approx(0.403 + 3e-4 * velocity, abs=0.015)


def test_two_gases_keep_their_masses_and_their_energy():
    helium = {"length": 0.403, "gas": "helium", "temperature": 150, "pressure": 1e6, "bore": 0.08}
    air = {"length": 0.597, "temperature": 900, "pressure": 1e4, "bore": 0.05}
    model = TubeModel(Tube(tube={"sections": [helium, air], "cells": 100, "friction": 0, "heat_loss": 0}))

    def totals(state):
        """The mass and the moles give the mass of each gas."""
        T, u, p, R, cv = state
        density = p / (R * T)
        return np.array([density, density * R, density * (cv * T + u**2 / 2)]) @ model.geometry({}).volumes

    start = model.initial({})
    end = model.moved(start, Step(0, 1, 0, 0.01, {}), Watch())
    np.testing.assert_allclose(totals(end), totals(start), rtol=1e-11)


def test_steady_flow_through_a_nozzle_follows_the_area_mach_relation():
    bore = list(0.03 + 0.03 * np.linspace(-1, 1, 41) ** 2)
    sections = {"length": 0.1, "bore": 0.06, "pressure": 1e6}, {"length": 1, "bore": bore, "pressure": 1e4}
    x, areas, T, u, p = flow(0.04, *sections, ends=["open", "open"], cells=220)
    mach, away = u / np.sqrt(1.4 * AIR * T), (np.abs(x - 0.6) > 0.05) & (x < 1.08)
    assert mach[0] < 0.2 and mach[-5] > 2.8
    np.testing.assert_allclose(
        ((1 + 0.2 * mach**2) / 1.2)[away] ** 3 / mach[away], areas[away] / areas.min(), rtol=0.01
    )
    np.testing.assert_allclose(
        (p * (1 + 0.2 * mach**2) ** 3.5)[away] / (p[0] * (1 + 0.2 * mach[0] ** 2) ** 3.5), 1, rtol=0.01
    )


@pytest.mark.parametrize("darcy", [0.02, None])
def test_steady_flow_with_friction_is_fannos(darcy):
    sections = {"length": 0.2, "pressure": 3e5}, {"length": 3.8, "pressure": 1.5e5}
    x, _, T, u, p = flow(0.25, *sections, ends=["open", "open"], cells=100, friction=1, darcy=darcy)
    square, ends = u**2 / (1.4 * AIR * T), [10, 90]
    to_choking = (1 - square) / (1.4 * square) + 6 / 7 * np.log(1.2 * square / (1 + 0.2 * square))
    reynolds = np.mean(p / (AIR * T) * u) * 0.05 / 1.75e-5
    prandtls = brentq(lambda f: 2 * np.log10(reynolds * f**0.5) - 0.8 - f**-0.5, 1e-3, 1)
    assert -np.diff(to_choking[ends])[0] == pytest.approx(
        (darcy or prandtls) * np.diff(x[ends])[0] / 0.05, rel=0.025
    )
    np.testing.assert_allclose(
        (T * (1 + 0.2 * square))[ends[1]], (T * (1 + 0.2 * square))[ends[0]], rtol=1e-3
    )


def test_hot_gas_cools_toward_the_wall_as_colburns_analogy_says():
    blown = {"pressure": 1e5, "velocity": 30}
    sections = {"length": 0.05, "temperature": 320} | blown, {"length": 3.95} | blown
    x, _, T, _, _ = flow(0.4, *sections, ends=["open", "open"], cells=80, darcy=0.02, heat_loss=1)
    excess = T + 0.5 * 0.71 ** (1 / 3) * 30**2 / 1004.7 - 300
    assert np.log(excess[10] / excess[70]) == pytest.approx(
        4 * 0.02 / 8 * 0.71 ** (-2 / 3) * (x[70] - x[10]) / 0.05, rel=0.03
    )


def wall_losses(reynolds):
    """Darcy's friction factor and the Nusselt number, from how fast a uniform flow slows and cools."""
    bore, viscosity, pressure = 0.05, 1.85e-5, 1e6
    density = pressure / (AIR * 300)
    speed = reynolds * viscosity / (density * bore)
    section = {"length": 100, "bore": bore, "pressure": pressure, "temperature": 280}
    model = TubeModel(Tube(tube={"sections": [section], "cells": 100}))
    start = np.outer([300, speed, pressure], np.ones(100))
    duration = 1e-3
    T, u, _ = model.moved(start, Step(0, 1, 0, duration, {}), Watch())[:, 50]
    darcy = (speed - u) / duration * 2 * bore / speed**2
    heat_flux = density * 2.5 * AIR * (300 - T) / duration * bore / 4
    conductivity = viscosity * 3.5 * AIR / 0.71
    return darcy, heat_flux / 20 * bore / conductivity


@pytest.mark.parametrize("reynolds", [10, 1000, 2000, 2300])
def test_laminar_flow_has_poiseuilles_friction_and_graetzs_heat_loss(reynolds):
    assert wall_losses(reynolds) == pytest.approx((64 / reynolds, 3.66), rel=1e-3)


@pytest.mark.parametrize("reynolds", [4000, 1e4, 1e5, 1e6])
def test_turbulent_flow_has_colebrooks_friction(reynolds):
    colebrooks = brentq(lambda f: f**-0.5 + 2 * np.log10(2.51 / (reynolds * f**0.5)), 1e-3, 1)
    assert wall_losses(reynolds)[0] == pytest.approx(colebrooks, rel=0.04)


def test_turbulent_flow_has_dittus_and_boelters_heat_loss():
    assert wall_losses(5e4)[1] == pytest.approx(0.023 * 5e4**0.8 * 0.71**0.3, rel=0.04)


def test_the_walls_losses_have_no_jump_where_the_flow_turns_turbulent():
    losses = np.log([wall_losses(reynolds) for reynolds in range(2200, 4200, 50)])
    assert np.abs(np.diff(losses, axis=0)).max() < 0.1


def test_a_closed_tube_with_steps_keeps_its_mass_and_stays_at_rest():
    driver = {"length": 1, "bore": 0.1, "insert": [[0, 0.08], [0.5, 0.02]]}
    _, _, _, u, _ = flow(0.01, driver | {"pressure": 1e5}, {"length": 2, "pressure": 1e5}, cells=50)
    masses = []
    for duration in (1e-9, 0.02):
        _, areas, T, _, p = flow(
            duration, driver | {"pressure": 1e6}, {"length": 2, "pressure": 1e4}, friction=1, heat_loss=1
        )
        masses.append(areas @ (p / T))
    assert np.abs(u).max() < 1e-9 and masses[1] == pytest.approx(masses[0], rel=1e-10)


def small_tube(**changes):
    sections = [{"length": 1, "bore": 0.05, "pressure": "driver", "temperature": 300}]
    sections.append(sections[0] | {"length": 2, "pressure": 1e4} | changes)
    seen = {
        "variable": "p",
        "sensors": [3],
        "noise": {"absolute": 500},
        "interval": 3e-3,
        "sampling": 1e-4,
        "end": 6e-3,
    }
    return {
        "tube": {"sections": sections, "cells": 60},
        "members": 10,
        "prior": {"driver": {"mean": 2e5, "std": 0.2, "log": True}},
        "estimate": ["driver"],
        "truth": {"driver": 2.4e5},
        "observations": seen,
    }


def test_a_tube_from_keys_alone_finds_its_driver():
    assert float(neural_enkf.run(small_tube()).driver[-1, 1].mean()) == pytest.approx(2.4e5, rel=0.01)


def test_a_stretched_tube_is_the_tube_with_those_lengths_and_bores():
    def end_of(driver, driven, bore, parameters):
        """Return the pressure at the middle of the driven section and at its end, over time."""
        insert = [[0, 0.04], [0.6 * (1 if parameters else driver), 0.01]]
        sections = [
            {"length": driver, "bore": [0.1, bore], "insert": insert, "pressure": 5e5, "temperature": 300},
            {"length": driven, "bore": bore, "pressure": 5e4, "temperature": 300},
        ]
        settings = Tube(tube={"sections": sections, "cells": 600}).with_nominal({"a": 1, "b": 2, "d": 0.07})
        model = TubeModel(settings)
        middle = np.searchsorted(model.axes[0], settings.bounds[1:].mean())
        watch = Watch([middle, 599])
        model.moved(model.initial(parameters), Step(0, 1, 0, 0.012, parameters), watch)
        return np.array([np.interp(np.arange(0, 0.012, 1e-5), watch.times, p) for p in watch.values[:, 2].T])

    built = end_of(1.3, 1.7, 0.05, {})
    stretched = end_of("a", "b", "d", {"a": 1.3, "b": 1.7, "d": 0.05})
    nominal = end_of("a", "b", "d", {"a": 1, "b": 2, "d": 0.07})
    assert np.abs(stretched - built).mean() < 0.002 * built.mean()
    assert np.abs(nominal - built).mean() > 0.1 * built.mean()


def test_a_run_finds_a_length_on_the_nominal_grid_and_opens_again(tmp_path):
    case = small_tube(length="driven", bore="bore")
    case["prior"]["driven"] = {"mean": 2, "std": 0.05, "log": True}
    case["truth"]["driven"] = 2.1
    case |= {"known": {"bore": 0.05}, "estimate": ["driver", "driven"], "members": 16}
    states = neural_enkf.run(case, output=tmp_path)
    assert float(states.driven[-1, 1].mean()) == pytest.approx(2.1, rel=0.01)
    np.testing.assert_allclose(states.x, np.arange(0.025, 3, 0.05))
    assert Result(tmp_path).case.model.cells.upper == [3]


@pytest.mark.parametrize(
    ("changes", "prior", "words"),
    [
        ({"length": "size"}, {"mean": 2, "std": 0.1}, "length: must be above 0, so prior.size needs"),
        ({"length": "size"}, {"mean": -0.1, "std": 1, "low": 0}, "prior.size needs a mean above 0"),
        (
            {"bore": "size", "insert": [[0, 0.02], [1, 0.01]]},
            {"mean": 0.05, "std": 0.1, "log": True},
            "bore: must be above 0.02, so prior.size needs",
        ),
        (
            {"length": "size", "insert": [[0, 0.02], [1, 0.01]]},
            {"mean": 0.9, "std": 0.1, "log": True},
            "insert: needs two or more places, which rise within",
        ),
    ],
)
def test_a_prior_that_allows_an_impossible_tube_is_named(changes, prior, words):
    case = small_tube(**changes)
    case["prior"]["size"] = prior
    case["truth"]["size"] = 0.5
    with pytest.raises(InputError, match=words):
        neural_enkf.run(case)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"pressure": "fill"}, "tube.sections.1.pressure: 'fill' is neither in prior nor in known"),
        ({"temperature": -20}, "tube.sections.1.temperature: must be above 0"),
        ({"length": 0}, "tube.sections.1.length: must be above 0"),
        ({"bore": [0.05, -0.05]}, "tube.sections.1.bore: must be above 0"),
        ({"gas": "xenon"}, "unknown name 'xenon'; allowed: air"),
        ({"gas": {"molar_mass": 28, "gamma": 1.4}}, "molar_mass: must be less than 1"),
        ({"insert": [[0, 0.06], [1, 0.01]]}, "insert: must be narrower"),
    ],
)
def test_a_mistake_in_a_tube_is_named(changes, words):
    with pytest.raises(InputError, match=words):
        neural_enkf.run(small_tube(**changes))


@pytest.mark.slow
@pytest.mark.skipif(
    not local_copy(Config().case("stanford-tube").observations.table[0]),
    reason="needs the tube's measurements: run stanford-tube once, or set NEURAL_ENKF_DATA",
)
def test_the_first_shot_is_forecast_and_a_band_that_misses_is_called_bad():
    def runs(method):
        names = [RunName("stanford-tube", method=method, seed=seed) for seed in range(3)]
        return [run_experiment(Config().experiment(name), None) for name in names]

    ours = runs("smoother")
    scores = pd.DataFrame(map(shot_scores, ours)).abs()
    blind = pd.DataFrame(map(shot_scores, runs("none")))
    assert scores.arrival.max() <= 0.2 and scores.error.max() <= 0.5 * blind.error.median()
    for result, inside in zip(ours, scores.inside, strict=True):
        (band,) = [finding for finding in verdict(result) if finding.check == "band"]
        assert (band.grade == "bad") == (inside < 0.7)
