"""The warp, on fields whose displacements are known."""

from copy import deepcopy

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from neural_enkf.ensembles.ensemble import Ensemble
from neural_enkf.ensembles.space.geometry import Geometry
from neural_enkf.methods.building import encoder_of
from neural_enkf.methods.context import Context
from neural_enkf.methods.representations.pointwise import Identity
from neural_enkf.methods.representations.warped import Warped
from neural_enkf.methods.settings import MethodSettings
from neural_enkf.methods.warp.displacements import Knots


def centres(count):
    return (np.arange(count) + 0.5) / count


def loose(nodes, shape=None, solid=None, periods=None):
    solid = np.zeros(nodes.shape[1], bool) if solid is None else solid
    return Geometry(nodes, solid, periods or (None,) * len(nodes), shape)


def bent_grid():
    x, y = Geometry.of_grid([centres(60), centres(52)]).nodes
    return loose(np.array([x + 0.05 * np.sin(3 * y), y + 0.06 * np.sin(4 * x)]), (52, 60))


GEOMETRIES = {
    "line": lambda: Geometry.of_grid([centres(200)]),
    "stretched line": lambda: Geometry.of_grid([centres(200) ** 1.6]),
    "plane": lambda: Geometry.of_grid([centres(60), centres(52)]),
    "stretched plane": lambda: Geometry.of_grid([centres(70) ** 1.4, np.sin(1.2 * centres(56))]),
    "curvilinear": bent_grid,
    "scattered line": lambda: loose(np.random.default_rng(0).random((1, 400))),
    "scattered plane": lambda: loose(np.random.default_rng(0).random((2, 5000))),
    "cube": lambda: Geometry.of_grid([centres(30), centres(28), centres(26)]),
    "scattered cube": lambda: loose(np.random.default_rng(0).random((3, 25_000))),
}


def ball(geometry, centre, radius=0.2):
    distance = geometry.distances(geometry.coordinates, np.reshape(centre, (-1, 1)))[:, 0]
    return 1.5 - 0.5 * np.tanh((distance - radius) / 0.02)


def warped(geometry, fields):
    return Warped(Ensemble(np.array(fields)[:, None], geometry, (True,)), Identity)


def halfway(warp, first=0, second=-1):
    """Return the mean of two members' rows as fields: as the analysis of every member, and decoded."""
    row = warp.rows[[first, second]].mean(axis=0, keepdims=True)
    return np.vstack([deepcopy(warp).finish(row.repeat(len(warp.rows), axis=0)), warp.decode(row)])[:, 0]


def rms(difference):
    return np.sqrt(np.mean(difference**2, axis=-1)).max()


@pytest.mark.parametrize("name", GEOMETRIES)
def test_halfway_between_two_balls_is_one_ball_and_no_update_is_no_change(name):
    geometry = GEOMETRIES[name]()
    shift = np.array([0.1, -0.06, 0.05])[: len(geometry.nodes)]
    fields = [ball(geometry, 0.5 + share * shift) for share in (-1, -0.6, 0.2, 0.5, 1)]
    warp = warped(geometry, fields)
    middle = ball(geometry, 0.5 + 0 * shift)
    assert rms(halfway(warp) - middle) < 0.25 * rms((fields[0] + fields[-1]) / 2 - middle)
    np.testing.assert_allclose(deepcopy(warp).finish(warp.rows)[:, 0], fields, rtol=1e-9)


def test_the_displacements_of_independent_fronts_are_recovered():
    x = centres(400)
    shifts = np.random.default_rng(0).uniform(-0.05, 0.05, (12, 3))
    fronts = np.array([0.2, 0.5, 0.8])
    fields = [4 - np.tanh((x[:, None] - fronts - shift) / 0.005) @ [1, -1, 1] for shift in shifts]
    warp = warped(Geometry.of_grid([x]), fields)
    steepness = np.abs(np.gradient(warp.aligned.mean(axis=0)[0]))
    in_template = [0.5 + np.argmax(steepness * (np.abs(x - front) < 0.1)) for front in fronts]
    found = np.array([warp.knots.at(e, np.c_[in_template])[:, 0] / 400 for e in warp.displacements])
    np.testing.assert_allclose(found - found.mean(axis=0), shifts - shifts.mean(axis=0), atol=0.5 / 400)


@pytest.mark.parametrize("scattered", [False, True])
@pytest.mark.parametrize("axes", [[centres(200)], [centres(200) ** 1.2], [centres(50), centres(44)]])
def test_a_ball_moves_across_the_seam_of_a_ring(axes, scattered):
    geometry = Geometry.of_grid(axes, periods=[1.0] * len(axes))
    geometry = loose(geometry.nodes, periods=geometry.periods) if scattered else geometry
    fields = [ball(geometry, [centre] * len(axes), 0.15) for centre in (0.88, 0.95, 0.03, 0.12)]
    middle = ball(geometry, [0.0] * len(axes), 0.15)
    assert rms(halfway(warped(geometry, fields)) - middle) < 0.15 * rms((fields[0] + fields[-1]) / 2 - middle)


@given(st.integers(1, 3), st.booleans(), st.floats(0.1, 100), st.integers(0, 10**6))
def test_no_update_folds_the_warp_however_wild(dimensions, periodic, size, seed):
    random = np.random.default_rng(seed)
    mesh = Geometry.of_grid([centres(24)] * dimensions, periods=[1.0 if periodic else None] * dimensions).mesh
    knots = Knots(mesh)
    displacement = knots.unfolded(size * random.normal(size=(1, *knots.places.shape)))

    def carried(places):
        return places + knots.at(displacement[0], places)

    places = random.uniform(0, 24, (200, dimensions))
    jacobians = np.stack([carried(places + 1e-6 * step) - carried(places) for step in np.eye(dimensions)], 1)
    assert np.linalg.det(jacobians / 1e-6).min() > 0
    np.testing.assert_allclose(carried(knots.origins(displacement, places)[0]), places, atol=1e-3)


@pytest.mark.parametrize("mesh", ["grid", "points", "points without the wall"])
@pytest.mark.parametrize("slope", [0, 1])
def test_no_value_comes_from_behind_a_wall(mesh, slope):
    nodes = Geometry.of_grid([centres(48), centres(48)]).nodes
    x, y = nodes
    side = x - 0.51 - slope * (y - 0.51)
    wall = np.abs(side) < (0.07 if mesh == "points without the wall" else 0.01)
    geometry = {
        "grid": Geometry.of_grid([centres(48), centres(48)], wall),
        "points": loose(nodes, solid=wall),
        "points without the wall": loose(nodes[:, ~wall]),
    }[mesh]
    behind = side[~wall] > 0
    random = np.random.default_rng(0)
    fields = [np.where(behind, 100, ball(geometry, random.normal([0.35, 0.6], 0.05))) for _ in range(6)]
    warp = warped(geometry, fields)
    rows = warp.rows.copy()
    rows[:, : warp.split] += np.tile(random.uniform(-12, 12, (6, 2)), warp.split // 2)
    for moved in (deepcopy(warp).finish(rows)[:, 0], warp.decode(rows)[:, 0]):
        assert moved[:, ~behind].max() <= 2.001 and moved[:, behind].min() == pytest.approx(100)


@pytest.mark.parametrize("inner", ["log", "normal-score", "network"])
def test_the_warp_wraps_any_representation(inner):
    geometry = GEOMETRIES["line"]()
    fields = np.array([ball(geometry, centre) for centre in (0.4, 0.45, 0.52, 0.6)])
    method = MethodSettings(representation=inner, warp=True, keep_residual=True)
    warp = encoder_of(method).encode(Ensemble(fields[:, None], geometry, (True,)), Context())
    np.testing.assert_allclose(deepcopy(warp).finish(warp.rows)[:, 0], fields, rtol=1e-5)
    assert rms(halfway(warp) - ball(geometry, 0.5)) < 0.02
