"""Run a task per member, on the user's dask cluster if there is one, or else on threads."""

import os
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from neural_enkf.ensembles.streaming.scratch import Scratch, ScratchFile
from neural_enkf.ensembles.streaming.stored import StoredArray
from neural_enkf.errors import InputError
from neural_enkf.support.extras import DASK, require
from neural_enkf.support.parallel import serial_blas

Work = Callable[[int], np.ndarray]  # takes a member's index, and returns its new values (..., point)


def _current_client() -> Any:
    """Return the client of the cluster that this process is connected to, or None."""
    try:
        # Whoever has a client has imported `distributed`, so there is no need to import it here.
        return sys.modules["distributed"].default_client()
    except (KeyError, ValueError):
        return None


def _connect(address: str) -> Any:
    """Return a new client of the scheduler at this address."""
    distributed = require("distributed", DASK, "DASK_SCHEDULER_ADDRESS")
    try:
        return distributed.Client(address)
    except (OSError, ValueError) as error:
        raise InputError(f"DASK_SCHEDULER_ADDRESS: no scheduler answers at {address}: {error}") from error


@contextmanager
def cluster_from_environment() -> Iterator[None]:
    """Connect a command to the cluster that DASK_SCHEDULER_ADDRESS names, if it names one.

    Only `fill_on_dask` uses the cluster. The user's files are read and written in this process, one chunk
    after another.
    """
    import dask

    address = os.environ.get("DASK_SCHEDULER_ADDRESS")
    with ExitStack() as stack:
        if address:
            stack.enter_context(_connect(address))
        stack.enter_context(dask.config.set(scheduler="synchronous"))
        yield


def workers_see(scratch: Scratch) -> bool:
    """Return whether every dask worker sees the `scratch` folder. Without a cluster, that is true."""
    client = _current_client()
    if client is None:
        return True
    answers = client.run(os.path.isdir, str(scratch.folder), on_error="ignore")
    return all(answers.values())


def check_shared(scratch: Scratch) -> None:
    """Raise an InputError if a dask worker does not see the `scratch` folder."""
    if not workers_see(scratch):
        raise InputError(
            f"{scratch.parent}: a dask worker does not see this scratch folder; "
            "name one that all machines share, with --scratch"
        )


def fill_on_dask(target: StoredArray, work: Work, threads: int) -> None:
    """Replace each member of a stored array with the result of some work.

    Only the names of files travel to and from a cluster. The work and its results are on the scratch disk,
    where they survive the loss of a worker.

    Args:
        target: The array (member, ..., point) to fill.
        work: Takes a member's index, and returns its new values. It must survive pickling.
        threads: How many members are worked on at once, if there is no cluster.
    """
    import dask

    scratch = target.scratch
    task = partial(_work_and_save, scratch, work, target.dtype)
    client = _current_client()
    if client is None:
        options = {"scheduler": "threads", "num_workers": threads}
    else:
        # The file lasts as long as `task_file` refers to it, which is until this function returns.
        task_file = _pickle_to_file(task, scratch)
        task = partial(_run_on_a_worker, task_file.path)
        options = {"scheduler": client}

    delayed_task = dask.delayed(task, pure=False)
    calls = [delayed_task(member) for member in range(len(target))]
    names_by_member = dask.compute(*calls, **options)
    for member, names in enumerate(names_by_member):
        rows = np.array([ScratchFile(scratch, name) for name in names], object)
        target.rows[member] = rows.reshape(target.shape[1:-1])


def _work_and_save(scratch: Scratch, work: Work, dtype: np.dtype, member: int) -> list[str]:
    """Do the work on one member, and return the names of the new files that hold its rows."""
    values = work(member).astype(dtype, copy=False)
    rows = values.reshape(-1, values.shape[-1])
    return [scratch.write_new(row) for row in rows]


def _pickle_to_file(task: Callable[[int], list[str]], scratch: Scratch) -> ScratchFile:
    pickled = np.frombuffer(pickle.dumps(task), np.uint8)
    return ScratchFile(scratch, scratch.write_new(pickled))


def _run_on_a_worker(task_file: Path, member: int) -> list[str]:
    """Load a task on a worker of the cluster, and run it for one member."""
    with serial_blas():
        task = pickle.loads(task_file.read_bytes())
        return task(member)
