import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

from neural_enkf.errors import DivergenceError
from neural_enkf.models.flows.boundaries import Domain
from neural_enkf.models.flows.shallow_water import advance_water

G = 9.81
WALLS = [("walls", "walls")] * 2


def dam_break(speed, left, right):
    """Stoker's solution at x / t, and Ritter's if the bed is dry: depth and velocity."""
    c = np.sqrt(G * left)
    fan = np.clip(speed, -c, 2 * c)
    h, u = (2 * c - fan) ** 2 / (9 * G), 2 * (c + fan) / 3
    if right:

        def behind_bore(depth):
            return (depth - right) * np.sqrt(G * (depth + right) / (2 * depth * right))

        middle = brentq(lambda depth: 2 * (c - np.sqrt(G * depth)) - behind_bore(depth), right, left)
        h, u = np.maximum(h, middle), np.minimum(u, behind_bore(middle))
        ahead = speed > middle * behind_bore(middle) / (middle - right)
        h[ahead], u[ahead] = right, 0
    return h, u


@pytest.mark.parametrize("right", [0.1, 0.0], ids=["Stoker", "Ritter"])
@pytest.mark.parametrize("along_y", [False, True])
def test_a_dam_break_approaches_the_exact_solution(right, along_y):
    def errors(cells):
        x = 20 * (np.arange(cells) + 0.5) / cells - 10
        state = np.array([np.where(x < 0, 1.0, right), 0 * x, 0 * x])
        state = state[:, :, None] if along_y else state[:, None]
        found = advance_water(state, 0 * state[0], [20 / cells] * 2, 1.0, 0, Domain(state[0] < 0))
        h, u = dam_break(x, 1.0, right)
        assert found[0].min() >= 0
        return np.abs([found[0].ravel() - h, (found[0] * found[1 + along_y]).ravel() - h * u]).mean(axis=1)

    coarse, fine = errors(200), errors(800)
    assert (fine < [1e-3, 3e-3]).all() and (fine < 0.35 * coarse).all()


def rough_basin(seed):
    random = np.random.default_rng(seed)
    bed = random.uniform(0, 1, (12, 16))
    return random, bed, Domain(random.random(bed.shape) < 0.1, WALLS)


@given(st.integers(0, 1000), st.floats(0.3, 1.5))
def test_a_lake_with_islands_stays_at_rest(seed, level):
    _, bed, domain = rough_basin(seed)
    lake = np.where(domain.solid, np.nan, [np.maximum(level - bed, 0), 0 * bed, 0 * bed])
    np.testing.assert_allclose(advance_water(lake, bed, [0.1, 0.2], 1.0, 0.01, domain), lake, atol=1e-11)


@given(st.integers(0, 1000), st.sampled_from([0, 0.03]))
def test_a_flood_over_dry_ground_keeps_its_mass_and_gains_no_energy(seed, manning):
    random, bed, domain = rough_basin(seed)
    before = np.array(
        [np.maximum(random.normal(0, 0.5, bed.shape), 0), *random.normal(0, 2, (2, *bed.shape))]
    )
    after = advance_water(before, bed, [0.1, 0.2], 0.5, manning, domain)
    (h, u, v), z = np.stack([before, after], axis=1)[..., ~domain.solid], bed[~domain.solid]
    energy = (h * (u**2 + v**2) / 2 + G * h * (h / 2 + z)).sum(axis=1)
    assert h.min() >= 0 and h[1].sum() == pytest.approx(h[0].sum(), rel=1e-12) and energy[1] < energy[0]


def test_a_ring_without_friction_keeps_its_momentum():
    random, domain = np.random.default_rng(0), Domain(np.zeros((8, 9), bool), [("periodic", "periodic")] * 2)
    before = random.uniform(0.5, 1, (3, 8, 9))
    after = advance_water(before, np.zeros((8, 9)), [0.1, 0.1], 0.3, 0, domain)
    np.testing.assert_allclose(*((state[0] * state[1:]).sum(axis=(1, 2)) for state in (before, after)))


def test_friction_slows_a_uniform_stream_as_mannings_law_says():
    state = np.ones((3, 4, 4)) * np.array([0.05, 0.6, 0.8])[:, None, None]
    after = advance_water(state, 0 * state[0], [0.1, 0.1], 3.0, 0.02, Domain(state[0] < 0))
    np.testing.assert_allclose(after[1:], state[1:] / (1 + G * 0.02**2 * 3.0 / 0.05 ** (4 / 3)))


def test_water_sloshes_in_a_bowl_as_in_thackers_solution():
    x = np.linspace(-2, 2, 400)[None]
    bed, frequency = 0.5 * x**2, np.sqrt(G)
    start = np.array([np.maximum(0.5 - 0.5 * (x - 0.3) ** 2, 0), 0 * x, 0 * x])
    h, u, _ = advance_water(start, bed, [4 / 399, 1], 0.5 * np.pi / frequency, 0, Domain(x > 9, WALLS))
    assert np.abs(h - np.maximum(0.5 - 0.5 * x**2, 0)).max() < 0.01
    assert np.average(u, weights=h) == pytest.approx(-0.3 * frequency, rel=0.01)


@pytest.mark.parametrize("depth, speed", [(-1e-3, 0), (np.nan, 0), (1, 1e12)])
def test_a_state_that_no_water_has_is_an_error(depth, speed):
    state = np.ones((3, 4, 4))
    state[:2, 1, 1] = depth, speed
    with pytest.raises(DivergenceError):
        advance_water(state, np.zeros((4, 4)), [0.1, 0.1], 1.0, 0.01, Domain(np.zeros((4, 4), bool)))
