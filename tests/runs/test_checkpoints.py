"""Checkpoints give back what they were given, and a failed write leaves the last one whole."""

import threading

import numpy as np
import pytest
import xarray as xr

from neural_enkf.models.protocol import State
from neural_enkf.runs.checkpoints import Checkpoints
from neural_enkf.runs.members import Members
from neural_enkf.runs.pass_records import STORED
from neural_enkf.runs.sweeps import Sweep

MEMBERS = Members(np.arange(1), np.zeros((1, 1)), [State(xr.Dataset({"q": ("x", [1.0, 2.0])}))])


@pytest.mark.parametrize(
    "array",
    [
        np.empty((0, 3)),
        np.array(1.5, ">f4"),
        np.array(["a", "bcd"]),
        np.array(["2026-01-02"], "M8[D]"),
        np.array([(1, 2.0)], [("count", "i4"), ("size", "f8")]),
        np.asfortranarray(np.arange(6.0).reshape(2, 3)),
        np.arange(10)[::3],
    ],
)
def test_an_array_comes_back_as_it_was(array, tmp_path):
    checkpoints = Checkpoints(tmp_path, "fingerprint", ())
    checkpoints.save("pass-0", [array, np.arange(2)])
    read, after = checkpoints.read("pass-0")
    np.testing.assert_array_equal(read, array, strict=True)
    assert np.isfortran(read) == np.isfortran(array) and after.tolist() == [0, 1]


@pytest.mark.parametrize("threads", [1, 2])
def test_a_full_disk_leaves_the_last_checkpoint_and_its_states(tmp_path, monkeypatch, threads):
    checkpoints = Checkpoints(tmp_path, "fingerprint", STORED)
    save, all_queued, forgotten = checkpoints.save, threading.Event(), []

    def save_until_full(name, value):
        if name == "cycle-0003":
            assert threads == 1 or all_queued.wait(60)
            raise OSError("no space left")
        save(name, value)

    monkeypatch.setattr(checkpoints, "save", save_until_full)
    with (
        pytest.raises(OSError, match="no space"),
        Sweep(checkpoints, "").extending(forgotten.extend, threads) as add,
    ):
        for cycle in range(1, 6):
            add(f"record {cycle}", MEMBERS, [f"state {cycle - 1}"])
        all_queued.set()
    resumed = Sweep(checkpoints, "")
    assert list(resumed.records()) == ["record 1", "record 2"] and forgotten == ["state 0", "state 1"]
