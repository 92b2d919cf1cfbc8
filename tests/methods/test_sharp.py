"""Fronts with a jump of one cell, on grids that are finer than the registration's coarse copy."""

import numpy as np
import pytest
import sharp_flows

import neural_enkf
from neural_enkf.ensembles.laws.bounds import Bounds
from neural_enkf.runs.metrics import overshoot, scores


def test_the_overshoot_sees_a_spike_that_the_roughness_does_not():
    truth = np.where(np.arange(200) < 100, 3.0, 1.0) * np.ones((200, 1))
    members = np.stack([truth] * 3)
    members[:, 7, 99] = 4.5, 4, 3
    *_, roughness, beyond = scores(members, truth)
    assert roughness < 1.02 and beyond == 0.5
    assert overshoot(np.array([[0.5, 3]]), np.array([1, 3.0])) == 0.25
    assert overshoot(np.array([[2, 2.5]]), np.array([1, 3.0])) == 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("twin", "most_kept"),
    [
        (lambda seed: sharp_flows.waves(64, 1, seed), 0.4),
        (lambda seed: sharp_flows.waves(512, 1, seed), 0.3),
        (lambda seed: sharp_flows.scattered_waves(20_000, 1, seed), 0.4),
    ],
    ids=["coarse", "fine", "scattered"],
)
def test_blast_waves_do_not_ring(monkeypatch, twin, most_kept):
    monkeypatch.setattr(Bounds, "keep_shared_ends", lambda *_, **__: None)  # it would hide the troughs
    twins = list(map(twin, range(3)))
    by_seed = [each.scores(neural_enkf.analyse(each.forecast, each.observations)) for each in twins]
    found = {name: np.median([one_seed[name] for one_seed in by_seed]) for name in by_seed[0]}
    assert found["peak"] < 1.1 and found["lowest"] > 0.95
    assert found["kept"] < most_kept and 0.6 < found["trust"] < 1.7
