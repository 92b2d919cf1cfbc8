"""The parts of speed.py that measure `morphing`."""

import hashlib
import io
import shutil
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import netCDF4
import numpy as np
import pandas as pd
import sharp_flows
from measure import COMMAND, HERE, OUT, process

from neural_enkf import analyse
from neural_enkf.cli import app
from neural_enkf.ensembles.laws.bounds import Bounds
from neural_enkf.methods.filter import Filter
from neural_enkf.models import command
from neural_enkf.runs import loop
from neural_enkf.runs.cases.case import Case
from neural_enkf.runs.cases.config import Config, RunName

ANALYSE = ["analyse", OUT / "forecast.nc", OUT / "sensors.csv", "-o", OUT / "analysis.nc"]


@contextmanager
def timed(owner: object, name: str) -> Iterator[list[float]]:
    """The seconds of each call of a function."""
    seconds, function = list[float](), getattr(owner, name)

    def call(*arguments: Any) -> Any:
        began = time.perf_counter()
        result = function(*arguments)
        seconds.append(time.perf_counter() - began)
        return result

    with patch.object(owner, name, call):
        yield seconds


def here(*arguments: object) -> float:
    """The command's seconds in this process, and so without imports once it has run."""
    began = time.perf_counter()
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        app(list(map(str, arguments)), standalone_mode=False)
    return time.perf_counter() - began


def morphing() -> None:
    def analyses(case: str, method: str, most_cycles: int | None = None) -> float:
        run = loop.Run(Config().experiment(RunName(case, method=method)), None, 1)
        members = run.plan.first
        with timed(Filter, "analyse") as seconds:
            for cycle in range(most_cycles or run.cycles):
                _, members = run.cycle(cycle + 1, members)
        return sum(seconds)

    analyses("tanh", "tempered")
    for case in ("sod", "six-charges", "blast"):
        analyses(case, "morphing", 1)
        before, theirs, after = (analyses(case, method) for method in ("morphing", "tempered", "morphing"))
        ours = (before + after) / 2
        print(
            f"analyses, {case}: morphing {ours:.2f} s; tempered {theirs:.1f} s; "
            f"{theirs / ours:.1f} times (target 5)"
        )


def _bubble(at: list[np.ndarray], centre: list[float]) -> list[np.ndarray]:
    radius = np.sqrt(sum((axis - middle) ** 2 for axis, middle in zip(at, centre, strict=True)))
    inside = 0.5 - 0.5 * np.tanh((radius - 0.28) / 0.012)
    return [1 + 4 * inside * (1 + 15 * radius**2), inside * (at[0] - centre[0]), 1 + inside]


def write_bubbles(
    side: int, members: int, sensors: int, dimensions: int = 3, scattered: bool = False
) -> Callable[[], float]:
    """A bubble of uncertain position, in float32. Returns what measures the analysis's error."""
    random, axes, middle = np.random.default_rng(0), "xyz"[:dimensions], [0.5] * dimensions
    x, points = (np.arange(side, dtype=np.float32) + 0.5) / side, side**dimensions
    mesh = list(random.random((dimensions, points), np.float32) if scattered else np.ix_(*[x] * dimensions))
    with netCDF4.Dataset(OUT / "forecast.nc", "w") as file:
        space = {"cell": points} if scattered else dict.fromkeys(axes, side)
        for name, size in {"member": members, **space}.items():
            file.createDimension(name, size)
        for axis, places in zip(axes, mesh, strict=True):
            file.createVariable(axis, "f4", ["cell" if scattered else axis])[:] = places.ravel()
        fields = [file.createVariable(name, "f4", ["member", *space]) for name in ("p", "u", "rho")]
        for member in range(members):
            for field, values in zip(
                fields, _bubble(mesh, random.normal(0.53, 0.04, dimensions).tolist()), strict=True
            ):
                field[member] = values
    places = random.uniform(0.05, 0.95, (dimensions, sensors))
    clean = _bubble(list(places), middle)[0]
    table = pd.DataFrame(places.T, columns=list(axes))
    table = table.assign(variable="p", value=random.normal(clean, 0.03 * clean), sigma=0.03 * clean)
    table.to_csv(OUT / "sensors.csv", index=False)

    def error() -> float:
        with netCDF4.Dataset(OUT / "analysis.nc") as file:
            mean = sum(np.asarray(file["p"][member], float) for member in range(members)) / members
        return float(np.sqrt(np.mean((mean - _bubble(mesh, middle)[0]) ** 2)))

    return error


def _digest(path: Path) -> bytes:
    with netCDF4.Dataset(path) as file:
        return b"".join(hashlib.sha256(np.asarray(field[:])).digest() for field in file.variables.values())


def _compile() -> None:
    write_bubbles(48, 16, 50)
    here(*ANALYSE)


def cube() -> None:
    _compile()
    error = write_bubbles(128, 30, 343)

    def measured(method: str, threads: int = 1) -> tuple[float, float, float, bytes]:
        (OUT / "analysis.nc").unlink(missing_ok=True)
        seconds, memory = process(*COMMAND, *ANALYSE, "--method", method, "--threads", threads)
        rmse = error()
        print(
            f"128^3, {method}, {threads} threads: {seconds:.1f} s, {memory:.2f} GB, RMSE {rmse:.3g}",
            flush=True,
        )
        return seconds, memory, rmse, _digest(OUT / "analysis.nc")

    # In turns, and the fastest of each: a busy neighbour on the host only ever adds time.
    one, two = map(
        min, zip(*[(measured("morphing"), measured("morphing", 2)) for _ in range(2)], strict=True)
    )
    neural, *_ = (measured(method) for method in ("tempered", "enkf", "log", "normal-score"))
    print(
        f"128^3: {neural[0] / one[0]:.1f} times as fast as tempered (target 4), "
        f"with {one[2] / neural[2]:.2f} of its "
        f"error (target 1.25); two threads {one[0] / two[0]:.2f} times (target 1.7); same bits: "
        f"{one[3] == two[3]}"
    )


def large() -> None:
    """Needs 22 GB of free memory, and 60 GB of disk."""

    def measured(said: str, *options: object) -> tuple[float, float]:
        seconds, memory = process(*COMMAND, *ANALYSE, "--threads", 2, *options)
        print(f"{said}, 2 threads: {seconds:.0f} s, {memory:.2f} GB, RMSE {error():.3g}", flush=True)
        return seconds, memory

    _compile()
    error, scratch = write_bubbles(256, 30, 343), ("--scratch", OUT)
    held = measured("256^3 in memory")
    (OUT / "analysis.nc").rename(OUT / "held.nc")
    streamed = measured("256^3 streamed", *scratch)
    with netCDF4.Dataset(OUT / "held.nc") as first, netCDF4.Dataset(OUT / "analysis.nc") as second:
        gap = max(np.abs(ours - theirs).max() for ours, theirs in zip(first["p"], second["p"], strict=True))
    print(f"streamed: {streamed[0] / held[0]:.2f} times the time (target 2); p differs by {gap:.1g} at most")
    memories = []
    for members in (30, 60):
        error = write_bubbles(128, members, 343)
        memories.append(measured(f"128^3 streamed, {members} members", *scratch)[1])
    print(f"twice the members: {memories[1] / memories[0]:.2f} times the memory (target 1.2)")


def sharp() -> None:
    """Errors, on seeds that tuned nothing. The members' shared floor is not kept: it would hide a trough."""

    def scores(twins: Iterable[sharp_flows.Twin], method: str = "morphing") -> pd.DataFrame:
        with warnings.catch_warnings(action="ignore"), patch.object(Bounds, "keep_shared_ends"):
            return pd.DataFrame(
                own.scores(analyse(own.forecast, own.observations, method=method)) for own in twins
            )

    sizes = [(64, 1), (64, 2), (512, 1), (512, 2), (512, 3), (1024, 2)]
    flows = {f"{cells}^2, {k**2} waves": partial(sharp_flows.waves, cells, k) for cells, k in sizes}
    flows["128^3"] = partial(sharp_flows.waves, 128, 1, axes=3, members=30)
    flows["60,000 scattered points"] = partial(sharp_flows.scattered_waves, 60_000, 1)
    for name, flow in flows.items():
        print(name, scores(map(flow, range(10, 13))).median().round(2).to_dict(), flush=True)
    for flow in (sharp_flows.quadrants, sharp_flows.ripples):
        twins = list(map(flow, range(10, 18)))
        for method in ("morphing", "tempered"):
            print(
                flow.__name__,
                method,
                np.exp(np.log(scores(twins, method)).mean()).round(3).to_dict(),
                flush=True,
            )


def scaling() -> None:
    """Whole processes, less one that analyses next to nothing."""

    def measured(*sizes: int, **options: Any) -> np.ndarray:
        write_bubbles(*sizes, **options)
        return np.array(process(*COMMAND, *ANALYSE))

    _compile()
    for name, side, larger, sensors, options in (
        ("2D grid", 200, 632, 1000, {"dimensions": 2}),
        ("3D grid", 40, 86, 40, {}),
        ("3D scattered", 22, 47, 40, {"scattered": True}),
    ):
        write_bubbles(side, 4, 1, **options)
        here(*ANALYSE)
        start = np.min([measured(8, 4, 1, dimensions=2) for _ in range(2)], axis=0)
        base = measured(side, 30, sensors, **options) - start
        said = [f"{base[0]:.1f} s, {base[1]:.2f} GB over the start-up's {start[0]:.1f} s, {start[1]:.2f} GB"]
        for what, sizes in (
            ("points", (larger, 30, sensors)),
            ("members", (side, 300, sensors)),
            ("observations", (side, 30, 10 * sensors)),
        ):
            seconds, memory = (measured(*sizes, **options) - start) / base
            said.append(f"{what} {seconds:.1f} times the time, {memory:.1f} the memory")
        print(f"ten times each, {name}: {'; '.join(said)} (target 10)", flush=True)


def openfoam() -> None:
    if not shutil.which("rhoCentralFoam"):
        print("OpenFOAM step: not measured, as it is not installed")
        return
    write_bubbles(30, 8, 10, dimensions=2)
    here(*ANALYSE)
    with (
        timed(command, "execute") as forecasts,
        timed(loop.Run, "cycle") as cycles,
        patch.object(Case, "runs_baseline", False),
    ):
        here("run", HERE.parent / "examples/openfoam-step/step.yaml", "-o", OUT / "step")
    rest = sum(cycles) - sum(forecasts)
    print(
        f"OpenFOAM step: forecasts {sum(forecasts):.1f} s; all else in the cycles {rest:.1f} s; "
        f"{rest / sum(forecasts):.2f} (target 1)"
    )
