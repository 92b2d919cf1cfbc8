"""The processes and SLURM jobs that advance a user's members."""

import os
import pickle
import time
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import numpy as np
import pytest
import xarray as xr

from neural_enkf.models import slurm
from neural_enkf.models.command import CommandModel, Workplace, read_state
from neural_enkf.models.processes import Task, execute
from neural_enkf.models.protocol import State
from neural_enkf.models.settings import Commands


@pytest.fixture
def task(tmp_path):
    return Task([["true"]], tmp_path, tmp_path / "log", {}, None)


@pytest.fixture
def scheduler(tmp_path, monkeypatch):
    """A Slurm whose commands are shell scripts. It runs no job, and its queue is empty."""

    def with_commands(**scripts):
        (folder := tmp_path / "bin").mkdir()
        for name, script in (
            {"sbatch": "echo job $$", "srun": "", "squeue": "", "scancel": ""} | scripts
        ).items():
            (folder / name).write_text(f"#!/bin/sh\n{script}\n")
            (folder / name).chmod(0o755)
        monkeypatch.setenv("PATH", os.pathsep.join([str(folder), os.environ["PATH"]]))
        return slurm.Slurm({}, tmp_path / "jobs")

    return with_commands


@pytest.mark.slow
@pytest.mark.parametrize("as_jobs", [False, True])
def test_an_analysis_goes_into_a_netcdf_file_while_other_members_start(tmp_path, task, scheduler, as_jobs):
    (tmp_path / "restart/last").mkdir(parents=True)
    (state := xr.Dataset({"h": ("x", np.ones(8))})).to_netcdf(tmp_path / "restart/last/state.nc")
    commands = Commands(template="last", start="true", advance="true", state="state.nc")
    solver = CommandModel(commands, Workplace(tmp_path, tmp_path, "", 0, 8), None, "case")
    saved = State(state, folder="last", file="state.nc").with_changes({"h": np.arange(8.0)})
    start, stopped = scheduler().execute if as_jobs else execute, Event()
    stopped.set()

    def member(name):
        for _ in range(25):
            folder = solver.restore(name, saved)
            start(task, stopped)
        return list(read_state(folder / "state.nc").h.values)

    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(member, range(8))) == [list(range(8))] * 8


def test_a_job_that_ends_during_a_slow_answer_of_the_scheduler_is_not_lost(
    tmp_path, task, scheduler, monkeypatch
):
    monkeypatch.setattr(slurm, "RESULT_SECONDS", 0.1)
    (tmp_path / "result").write_bytes(pickle.dumps(("success", None)))
    finish = f"cp '{tmp_path}/result' '{tmp_path}/jobs/7_0_result.pkl'"
    jobs = scheduler(sbatch="echo job 7", squeue=f"sleep 0.2; {finish}")
    assert jobs.execute(task, Event()) is None


def test_a_job_that_leaves_the_queue_with_no_result_has_failed(task, scheduler, monkeypatch):
    monkeypatch.setattr(slurm, "RESULT_SECONDS", 0.1)
    assert "ended with no result" in scheduler().execute(task, Event())


def test_no_job_is_given_up_while_the_scheduler_cannot_be_asked(tmp_path, task, scheduler, monkeypatch):
    monkeypatch.setattr(slurm, "RESULT_SECONDS", 0.1)
    jobs, stop = scheduler(squeue=f"test -e '{tmp_path}/back'"), Event()
    with ThreadPoolExecutor(4) as pool:
        causes = pool.map(jobs.execute, [task] * 4, [stop] * 4)
        time.sleep(1)
        (tmp_path / "back").touch()
        stop.set()
        assert list(causes) == ["was interrupted"] * 4
