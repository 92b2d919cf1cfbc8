"""Write a run's states.nc, metrics.csv and parameters.nc. docs/formats.md describes them."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr

from neural_enkf.runs.cases.experiment import Experiment
from neural_enkf.runs.metrics import SCORES, STAGES
from neural_enkf.runs.parameter_file import write_parameter_file
from neural_enkf.runs.records import IS_CANDIDATE, Cycle
from neural_enkf.runs.results import FORMAT_VERSION, Result
from neural_enkf.support.atomic import atomic_path

log = logging.getLogger(__name__)
PACKAGES = ("neural-enkf", "numpy", "scipy", "numba", "torch", "lightning", "xarray")
BYTES_AT_ONCE = 1 << 20


class Ending(NamedTuple):
    """How a run ended.

    Attributes:
        done: How many cycles have a record.
        cycle: The cycle in which it diverged, if it did.
        cause: Why it diverged, or None.
        losses: Why each lost member was lost, if no log says so.
        solver_runs: What a smoother spent, in runs of one member through the whole time.
        status: Its status, unless it diverged.
        fingerprint: The one that it started with, in case a file of the user's has been edited since.
        findings: Further variables that are known only at the end, such as the change of the totals.
    """

    done: int
    cycle: int
    cause: str | None
    losses: Sequence[str] = ()
    solver_runs: float | None = None
    status: str = "complete"
    fingerprint: str = ""
    findings: Sequence[xr.Dataset] = ()


def write_run(
    folder: Path | None, experiment: Experiment, times: np.ndarray, cycles: Iterable[Cycle], ending: Ending
) -> Result:
    """Write a run's files, and return it as a result.

    Args:
        folder: The run's folder. With none, the result is held in memory.
        experiment: Its settings.
        times: The time of each cycle's end.
        cycles: Their records. Only a few are in memory at once.
        ending: How it ended.
    """
    if folder is None:
        with netCDF4.Dataset("states.nc", "w", memory=0) as file:
            metrics = _write(file, experiment, times, cycles, ending)
            states = xr.open_dataset(xr.backends.NetCDF4DataStore(file)).load()
        states.set_close(None)
        return Result(Path(), (states, metrics))
    # Both are written before either replaces an earlier file.
    with atomic_path(folder / "states.nc") as states_path:
        with netCDF4.Dataset(states_path, "w") as file:
            metrics = _write(file, experiment, times, cycles, ending)
        with atomic_path(folder / "metrics.csv") as metrics_path:
            metrics.to_csv(metrics_path, index=False)
    result = Result(folder)
    if result.estimated and experiment.method.assimilates:
        write_parameter_file(result, folder / "parameters.nc")
    return result


def _write(
    file: netCDF4.Dataset, experiment: Experiment, times: np.ndarray, cycles: Iterable[Cycle], ending: Ending
) -> pd.DataFrame:
    """Fill states.nc, and return the metrics."""
    rows = []
    for number, cycle in enumerate(cycles, start=1):
        if number == 1:
            assert cycle.fixed is not None
            writer = _CycleWriter(file, is_written=~cycle.fixed[IS_CANDIDATE].values)
            fixed = _with_findings(cycle, ending.findings)
            _write_fixed(file, fixed, experiment, times, ending)
        for name, before in cycle.forecast.variables.items():
            after = cycle.analysis.variables[name]
            writer.add(number, name, ("stage", *before.dims), np.stack([before.values, after.values]))
        for name, variable in cycle.variables.items():
            writer.add(number, name, variable.dims, variable.values)
        writer.add(number, "seconds", (), np.array(cycle.seconds))
        if writer.waiting_bytes > BYTES_AT_ONCE:
            writer.flush()
        for stage_name, stage in zip(STAGES, (cycle.forecast, cycle.analysis), strict=True):
            for scored, scores in stage.scores.items():
                rows.append((number, times[number - 1], stage_name, scored, *scores))
    writer.flush()
    return pd.DataFrame(rows, columns=["cycle", "time", "stage", "variable", *SCORES])


def _with_findings(first: Cycle, findings: Sequence[xr.Dataset]) -> xr.Dataset:
    """Return what the file holds once, with each finding whose names the user has not taken."""
    assert first.fixed is not None
    fixed = first.fixed
    taken = {*fixed.variables, *fixed.dims, *first.forecast.variables}
    for finding in findings:
        clashes = sorted(map(str, taken.intersection(finding.variables)))
        if clashes:
            left_out = ", ".join(map(str, finding.data_vars))
            log.warning("states.nc lacks %s, because your model uses the name %s", left_out, clashes[0])
        else:
            fixed = fixed.merge(finding, combine_attrs="no_conflicts")
    return fixed


def _write_fixed(
    file: netCDF4.Dataset, fixed: xr.Dataset, experiment: Experiment, times: np.ndarray, ending: Ending
) -> None:
    fixed = fixed.isel(sensor=~fixed[IS_CANDIDATE].values).drop_vars(IS_CANDIDATE)
    fixed = fixed.assign_attrs(_attributes(experiment, ending)).assign_coords(
        cycle=np.arange(1, ending.done + 1),
        time=("cycle", times[: ending.done]),
        stage=list(STAGES),
        member=np.arange(experiment.case.members),
    )
    encoding = {name: {"_FillValue": None} for name in fixed.variables}
    fixed.dump_to_store(xr.backends.NetCDF4DataStore(file), encoding=encoding)


def _attributes(experiment: Experiment, ending: Ending) -> dict[str, Any]:
    attributes: dict[str, Any] = {"format_version": FORMAT_VERSION, "status": ending.status}
    if ending.cause:
        attributes |= {"status": "diverged", "diverged_cycle": ending.cycle, "diverged_cause": ending.cause}
    if ending.losses:
        attributes["lost_members"] = "\n".join(ending.losses)
    if ending.solver_runs:
        attributes["solver_runs"] = ending.solver_runs
    return attributes | {
        "case": experiment.case_name,
        "variant": experiment.variant,
        "method": experiment.method_name,
        "seed": experiment.seed,
        "settings": experiment.model_dump_json(),
        "fingerprint": ending.fingerprint or experiment.fingerprint,
        "versions": ", ".join(f"{package} {version(package)}" for package in PACKAGES),
    }


class _CycleWriter:
    """Gathers the values of many small cycles, because each write to a netCDF file is slow.

    Traces go on along their own time, and every other variable has a row for each cycle.

    Args:
        file: The file to write to.
        is_written: Marks the sensors that the file holds.
    """

    def __init__(self, file: netCDF4.Dataset, is_written: np.ndarray) -> None:
        self.file = file
        self.is_written = is_written
        self.waiting_bytes = 0
        self._waiting: dict[str, dict[int, np.ndarray]] = defaultdict(dict)  # by name, and then by cycle
        self._dimensions: dict[str, tuple[str, ...]] = {}

    def add(self, cycle: int, name: str, dimensions: Iterable[object], values: np.ndarray) -> None:
        self._dimensions[name] = tuple(map(str, dimensions))
        if "sensor" in self._dimensions[name]:
            values = values.compress(self.is_written, axis=self._dimensions[name].index("sensor"))
        self._waiting[name][cycle] = values
        self.waiting_bytes += values.nbytes

    def flush(self) -> None:
        times_written = len(self.file.dimensions.get("trace_time", ()))
        for name, by_cycle in self._waiting.items():
            if "trace_time" in self._dimensions[name]:
                self._append_trace(name, np.concatenate(list(by_cycle.values()), axis=-1), times_written)
            else:
                self._write_rows(name, by_cycle)
        self._waiting.clear()
        self.waiting_bytes = 0

    def _append_trace(self, name: str, values: np.ndarray, start: int) -> None:
        if name not in self.file.variables:
            chunks = (*values.shape[:-1], max(1, values.shape[-1]))
            self._create(name, values, self._dimensions[name], chunks)
        if values.size:
            self.file[name][..., start : start + values.shape[-1]] = values

    def _write_rows(self, name: str, by_cycle: dict[int, np.ndarray]) -> None:
        cycles = list(by_cycle)
        first = by_cycle[cycles[0]]
        if name not in self.file.variables:
            self._create(name, first, ("cycle", *self._dimensions[name]))
        has_gaps = cycles[-1] - cycles[0] >= len(cycles)
        if has_gaps or len(cycles) == 1:
            for cycle, values in by_cycle.items():
                self.file[name][cycle - 1] = values
        else:
            self.file[name][cycles[0] - 1 : cycles[-1]] = np.stack(list(by_cycle.values()))

    def _create(
        self, name: str, values: np.ndarray, dimensions: Sequence[str], chunks: tuple[int, ...] | None = None
    ) -> None:
        for dimension, size in zip(self._dimensions[name], values.shape, strict=True):
            if dimension not in self.file.dimensions:
                self.file.createDimension(dimension, None if dimension == "trace_time" else size)
        # A cycle that lacks an entry, as one with no observation lacks fits, must not read as data.
        fill: Any = np.nan if values.dtype.kind == "f" else None
        self.file.createVariable(name, values.dtype, dimensions, fill_value=fill, chunksizes=chunks)
