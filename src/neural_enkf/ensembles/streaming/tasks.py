"""A task per member, on the user's dask cluster if there is one, or else on threads."""

import os
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from neural_enkf.ensembles.streaming.scratch import Row, Scratch
from neural_enkf.ensembles.streaming.stored import Stored
from neural_enkf.errors import InputError
from neural_enkf.support.extras import DASK, require
from neural_enkf.support.parallel import serial_blas

Work = Callable[[int], np.ndarray]


def _client() -> Any:
    try:
        return sys.modules["distributed"].default_client()
    except (KeyError, ValueError):
        return None


@contextmanager
def commands_cluster() -> Iterator[None]:
    """The one that DASK_SCHEDULER_ADDRESS names, if any. Files are read and written here, in turn."""
    import dask

    with ExitStack() as stack:
        if address := os.environ.get("DASK_SCHEDULER_ADDRESS"):
            distributed = require("distributed", DASK, "DASK_SCHEDULER_ADDRESS")
            try:
                stack.enter_context(distributed.Client(address))
            except (OSError, ValueError) as error:
                raise InputError(
                    f"DASK_SCHEDULER_ADDRESS: no scheduler answers at {address}: {error}"
                ) from error
        stack.enter_context(dask.config.set(scheduler="synchronous"))
        yield


def workers_see(scratch: Scratch) -> bool:
    answers = (
        client.run(os.path.isdir, str(scratch.folder), on_error="ignore") if (client := _client()) else {}
    )
    return all(answers.values())


def check_shared(scratch: Scratch) -> None:
    if not workers_see(scratch):
        raise InputError(
            f"{scratch.parent}: a dask worker does not see this scratch folder; "
            "name one that all machines share, with --scratch"
        )


def _saved(scratch: Scratch, work: Work, dtype: np.dtype, member: int) -> list[str]:
    values = work(member).astype(dtype, copy=False)
    return [scratch.saved(row) for row in values.reshape(-1, values.shape[-1])]


def _on_a_worker(task: Path, member: int) -> list[str]:
    with serial_blas():
        return pickle.loads(task.read_bytes())(member)


def fill_on_dask(target: Stored, work: Work, threads: int) -> None:
    """Only names travel. The work and its results are on disk, where the loss of a worker leaves them."""
    import dask

    scratch, options = target.scratch, {"scheduler": "threads", "num_workers": threads}
    task = partial(_saved, scratch, work, target.dtype)
    if client := _client():
        parcel = Row(scratch, scratch.saved(np.frombuffer(pickle.dumps(task), np.uint8)))
        task, options = partial(_on_a_worker, parcel.path), {"scheduler": client}
    each = dask.delayed(task, pure=False)
    for member, names in enumerate(dask.compute(*map(each, range(len(target))), **options)):
        target.rows[member] = np.reshape([Row(scratch, name) for name in names], target.shape[1:-1])
