import numpy as np
import pytest
from conftest import ROOT
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import newton

from neural_enkf.errors import DivergenceError
from neural_enkf.models.flows.boundaries import Domain
from neural_enkf.models.flows.burgers import advance_burgers
from neural_enkf.models.flows.euler import advance_euler
from neural_enkf.models.flows.riemann import solve_riemann, star_state

# Toro's five Riemann problems: both states, (p*, u*, rho* left, rho* right), time.
TORO = [
    ((1, 0, 1), (0.125, 0, 0.1), (0.30313, 0.92745, 0.42632, 0.26557), 0.25),
    ((1, -2, 0.4), (1, 2, 0.4), (0.00189, 0, 0.02185, 0.02185), 0.15),
    ((1, 0, 1000), (1, 0, 0.01), (460.894, 19.5975, 0.57506, 5.99924), 0.012),
    ((1, 0, 0.01), (1, 0, 100), (46.0950, -6.19633, 5.99242, 0.57511), 0.035),
    ((5.99924, 19.5975, 460.894), (5.99242, -6.19633, 46.0950), (1691.64, 8.68975, 14.2823, 31.0426), 0.035),
]
SCHEMES = [{"flux": "roe", "limiter": "van-albada"}, {"flux": "lax-friedrichs", "limiter": "minmod"}]


def centres(cells):
    return (np.arange(cells) + 0.5) / cells


def tube(left, right, cells=400):
    return np.where(centres(cells) < 0.5, np.array(left, float)[:, None], np.array(right, float)[:, None])


@pytest.mark.parametrize(("left", "right", "star", "time"), TORO)
def test_the_exact_solution_has_toros_star_states(left, right, star, time):
    p, u = star_state(left, right)
    rho = solve_riemann(left, right, time * (u + np.array([-1e-9, 1e-9])), time)[0]
    np.testing.assert_allclose([p, u, *rho], star, rtol=1e-5, atol=6e-6)


def test_the_exact_solution_refuses_a_vacuum():
    with pytest.raises(DivergenceError, match="vacuum"):
        star_state((1, -9, 0.4), (1, 9, 0.4))


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("left", "right", "star", "time"), TORO)
def test_the_solver_approaches_the_exact_solution(left, right, star, time, scheme):
    def error(cells):
        exact = solve_riemann(left, right, centres(cells) - 0.5, time)
        solved = advance_euler(tube(left, right, cells), [1 / cells], time / cells, cells, **scheme)
        return np.abs(solved - exact).mean(axis=1) / np.ptp(exact, axis=1)

    assert (error(800) < 0.012).all()
    assert (error(800) < 0.6 * error(200)).all()


def test_a_transonic_rarefaction_has_no_expansion_shock():
    # A standing shock run backwards satisfies the jump conditions, and Roe's flux alone would keep it.
    speed = 2 * np.sqrt(1.4)
    left, right = (8 / 3, speed * 3 / 8, 4.5), (1, speed, 1)
    solved = advance_euler(tube(left, right), [1 / 400], 2.5e-4, 400)
    assert np.abs(solved - solve_riemann(left, right, centres(400) - 0.5, 0.1))[0].max() < 0.08


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_smooth_wave_converges_at_second_order(scheme):
    def error(cells):
        def wave(time):
            rho = 1.5 + 0.5 * np.tanh((centres(cells) - 0.4 - time) / 0.05)
            return np.array([rho, np.ones(cells), np.ones(cells)])

        return np.abs(advance_euler(wave(0), [1 / cells], 0.2 / cells, cells, **scheme) - wave(0.2)).mean()

    assert np.log2(error(400) / error(800)) > 1.8


@given(st.integers(0, 10**6), st.sampled_from(SCHEMES))
def test_mass_momentum_and_energy_are_conserved(seed, scheme):
    def totals(state):
        rho, u, v, p = state
        return [part.sum() for part in (rho, rho * u, rho * v, p / 0.4 + rho * (u * u + v * v) / 2)]

    state = np.array([1.0, 0, 0, 1])[:, None, None] * np.ones((4, 36, 40))
    state[:, 15:21, 17:23] += np.random.default_rng(seed).uniform(-0.5, 0.9, (4, 6, 6))
    after = advance_euler(state, [0.1, 0.07], 0.005, 3, **scheme)
    assert np.abs(after - state).max() > 0.01
    np.testing.assert_allclose(totals(after), totals(state), rtol=1e-12, atol=1e-11)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_2d_equals_1d_along_either_axis(scheme):
    line = advance_euler(tube(*TORO[0][:2], 100), [0.01], 1e-3, 100, **scheme)
    sheet = np.repeat(np.insert(tube(*TORO[0][:2], 100), 2, 0, axis=0)[:, None], 5, axis=1)
    along_x = advance_euler(sheet, [0.01, 0.3], 1e-3, 100, **scheme)
    along_y = advance_euler(sheet.swapaxes(1, 2), [0.3, 0.01], 1e-3, 100, **scheme)
    np.testing.assert_allclose(along_x[[0, 1, 3], 2], line, atol=1e-12)
    np.testing.assert_allclose(along_y[[0, 2, 3], :, 2], line, atol=1e-12)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_centred_blast_stays_symmetric(scheme):
    x, state = centres(48) - 0.5, np.zeros((4, 48, 48))
    state[0], state[3] = 1, np.where(np.hypot(x, x[:, None]) < 0.2, 100, 0.1)
    rho, u, v, p = advance_euler(state, [1 / 48] * 2, 2e-4, 100, **scheme)
    for a, b in [(rho, rho.T), (p, p[::-1]), (p, p[:, ::-1]), (u, v.T), (u, -u[:, ::-1])]:
        np.testing.assert_allclose(a, b, atol=1e-8)


def test_a_step_past_the_cfl_limit_is_subdivided():
    solved = advance_euler(tube(*TORO[0][:2]), [1 / 400], 0.01, 20)
    assert np.abs(solved - solve_riemann(*TORO[0][:2], centres(400) - 0.5, 0.2)).mean() < 0.004


@pytest.mark.parametrize("wrong", [-0.1, np.nan, np.inf])
def test_a_nonphysical_state_is_an_error(wrong):
    state = tube(*TORO[0][:2])
    state[2, 7] = wrong
    with pytest.raises(DivergenceError, match="not positive"):
        advance_euler(state, [1 / 400], 5e-4, 5)


def test_burgers_agrees_with_pyclaw():
    # Made by benchmarks/pyclaw_flows.py.
    _, start, end = np.loadtxt(ROOT / "tests/data/burgers_pyclaw.csv", delimiter=",", skiprows=1).T
    solved = advance_burgers(start, 1 / 400, 2e-4, 2500)
    assert np.abs(solved - end).mean() < 3e-4
    assert solved.sum() == pytest.approx(start.sum(), rel=1e-12)


def test_burgers_follows_its_characteristics_at_second_order():
    def error(cells):
        x = centres(cells)
        exact = newton(lambda u: u - 0.2 - np.sin(2 * np.pi * (x - 0.05 * u)), np.zeros(cells))
        return np.abs(advance_burgers(0.2 + np.sin(2 * np.pi * x), 1 / cells, 0.025, 2) - exact).mean()

    assert np.log2(error(200) / error(400)) > 1.85


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("ends", ["walls", "periodic"])
def test_a_closed_box_with_obstacles_keeps_its_mass_and_energy(ends, scheme):
    def totals(state):
        rho, u, v, p = state
        return np.nansum([rho, p / 0.4 + rho * (u**2 + v**2) / 2], axis=(1, 2))

    x, y = np.meshgrid(centres(40), centres(32))
    solid = (np.hypot(x - 0.65, y - 0.5) < 0.15) | ((np.abs(x - 0.11) < 0.01) & (y < 0.5))
    start = np.array([1 + x, 0.3 + 0 * x, y - x, np.where(np.hypot(x - 0.3, y - 0.4) < 0.1, 20, 1)])
    start[:, solid] = np.nan
    end = advance_euler(
        start, [1 / 40, 1 / 32], 1e-3, 400, domain=Domain(solid, [(ends, ends)] * 2), **scheme
    )
    np.testing.assert_allclose(totals(end), totals(start), rtol=1e-12)
    assert (np.isnan(end) == solid).all() and np.nanmax(end[3]) < 10


@pytest.mark.parametrize("wall", ["end", "solid"])
def test_a_reflected_shock_has_the_pressure_and_the_speed_of_theory(wall):
    # A shock of Mach 2 in still gas reaches the wall at x = 0.8. Its reflection has 15 times the pressure.
    sound, cells = np.sqrt(1.4), 320 if wall == "end" else 400
    start = tube((8 / 3, 1.25 * sound, 4.5), (1, 0, 1))[:, :cells]
    domain = Domain(np.arange(cells) >= 320, [("open", "walls" if wall == "end" else "open")])
    rho, u, p = advance_euler(start, [1 / 400], 5e-4, 600, domain=domain)[:, :320]
    front = 0.8 - sound * (0.3 - 0.3 / (2 * sound))
    assert centres(400)[np.argmax(p > 10)] == pytest.approx(front, abs=1.5 / 400)
    np.testing.assert_allclose(
        [p[250:290], rho[250:290], 1 + u[250:290]], [[15], [6], [1]] * np.ones(40), rtol=0.01
    )


def test_a_ring_has_no_seam():
    start, ring = tube((1, 0.5, 1), (0.125, 0, 0.1)), Domain(np.zeros(400, bool), [("periodic", "periodic")])
    ends = [advance_euler(np.roll(start, k, 1), [1 / 400], 5e-4, 300, domain=ring) for k in (0, 130)]
    np.testing.assert_allclose(np.roll(ends[0], 130, 1), ends[1], atol=1e-12)
