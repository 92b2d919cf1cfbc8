"""A whole twin experiment, from its settings to its folder."""

import logging
import time
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from neural_enkf.errors import DivergenceError
from neural_enkf.experiments.checkpoints import Checkpoints
from neural_enkf.experiments.cycle import Record, nonphysical, run_cycle
from neural_enkf.experiments.fingerprint import run_fingerprint
from neural_enkf.experiments.settings import Experiment
from neural_enkf.experiments.twin import Twin
from neural_enkf.filters.innovations import COLLAPSE_WARNING
from neural_enkf.parallel import Errands, serial_blas

log = logging.getLogger(__name__)


def run_experiment(
    experiment: Experiment,
    folder: Path,
    threads: int = 1,
    on_progress: Callable[[float], None] = lambda cycles: None,
) -> None:
    """`on_progress` hears how many more cycles, or parts of one, are done."""
    case, twin = experiment.case, Twin(experiment.case, experiment.seed)
    checkpoints = Checkpoints(folder, run_fingerprint(experiment))
    records = checkpoints.load()
    if records:
        log.info("resuming after cycle %d", len(records))
        on_progress(len(records))

    truths = twin.truths()
    members = twin.initial_states(twin.draw_parameters(case.members))
    initial = {"states": members[None].astype(np.float32), "truth": next(truths).astype(np.float32)}
    outcome: dict[str, Any] = {"status": "complete"}
    with serial_blas(), Errands(threads) as errands:
        for cycle, truth in enumerate(truths, start=1):
            try:
                if cycle > len(records):
                    began = time.perf_counter()
                    last = records[-1] if records else initial
                    record = run_cycle(experiment, twin, cycle, last, truth, threads, on_progress)
                    records.append(record | {"seconds": np.array(time.perf_counter() - began)})
                    errands.do(checkpoints.save, cycle, records[-1])
                    errands.do(import_module, "neural_enkf.experiments.results")
                    on_progress(0 if "fit_loss" in record else 1)
                    _log_cycle(experiment, cycle, record)
                cause = nonphysical(case, records[cycle - 1]["states"][-1])
            except DivergenceError as error:
                if not records:  # no filter has acted yet, so the settings are at fault
                    raise
                cause = str(error)
            if cause:
                outcome = {"status": "diverged", "diverged_cycle": cycle, "diverged_cause": cause}
                log.warning("diverged in cycle %d: %s", cycle, cause)
                break

    # Loaded by an errand above, because xarray would hold up the start of every thread.
    from neural_enkf.experiments.results import states_dataset, write_run

    write_run(folder, states_dataset(experiment, twin, initial, records, outcome), records)
    checkpoints.clear()
    log.info("%s: wrote %s", outcome["status"], folder)


def _log_cycle(experiment: Experiment, cycle: int, record: Record) -> None:
    case = experiment.case
    scores = zip(case.flow.variables, record["scores"][-1], strict=True)
    line = ", ".join(f"{name} {rmse:.3g} ({spread:.3g})" for name, (rmse, spread, *_) in scores)
    floored = f"; {record['floored_cells']:,} cells raised to the floor" if case.floors else ""
    log.info("cycle %d/%d: RMSE (spread) %s%s", cycle, case.cycles, line, floored)
    if "fit_missed" in record and (missed := record["fit_missed"].sum()):
        log.warning(
            "cycle %d: %d fits missed the loss target (worst %.2g)", cycle, missed, record["fit_loss"].max()
        )
    if "fit_restarts" in record and (restarts := record["fit_restarts"].sum()):
        log.warning("cycle %d: a dead first network was restarted %d times", cycle, restarts)
    if record["collapsed"]:
        log.warning("cycle %d: %s", cycle, COLLAPSE_WARNING)
