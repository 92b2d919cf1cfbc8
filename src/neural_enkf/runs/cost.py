"""Tell the time and the disk that a run will take, from one member's first steps."""

import logging
import math
import shutil

import numpy as np

from neural_enkf.runs.loop import Run
from neural_enkf.runs.metrics import STAGES
from neural_enkf.runs.progress import duration

log = logging.getLogger(__name__)
BYTES_PER_VALUE = 4
FOLDERS_PER_MEMBER = 3  # that a solver has at once


def word_cost(run: Run, seconds_per_time: float, value_count: int, folder_bytes: int) -> str:
    """Word the cost of a run, and warn if its disk is too small.

    Args:
        run: The run.
        seconds_per_time: The seconds that a member takes for each unit of the model's time.
        value_count: The number of values in a member's state.
        folder_bytes: What a member's state keeps on disk.
    """
    case = run.experiment.case
    method = run.experiment.method
    members = case.members + 1 if case.truth else case.members
    at_once = members if run.model.is_remote else run.threads
    cycle_length = np.diff(run.series.borders).mean() or 1
    seconds = seconds_per_time * cycle_length * run.progress.expected * math.ceil(members / at_once)
    text = f"the solver will take about {duration(seconds)}, {at_once} at a time"
    if method.reruns and method.changes_states:
        text += ", or twice that if the model proves wrong"
    if not run.folder:
        return text

    stored_fields = case.members if case.store == "members" else 2  # the mean and the spread
    result_bytes = BYTES_PER_VALUE * value_count * len(STAGES) * run.cycles * stored_fields
    copies = 3 if run.has_baseline else 2  # the checkpoints hold as much again, until the end
    needed = copies * result_bytes + FOLDERS_PER_MEMBER * members * folder_bytes
    free = shutil.disk_usage(run.folder).free
    if needed > free:
        log.warning("%s: has only %s MB free", run.folder, f"{free / 1e6:,.0f}")
    decimals = 1 if needed < 1e7 else 0
    return f"{text}; the run needs about {needed / 1e6:,.{decimals}f} MB of disk"
