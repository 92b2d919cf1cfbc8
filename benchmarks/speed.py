"""Every speed figure of docs/performance.md, measured side by side. Run it on an idle machine.

make benchmark [ONLY="sod blast kernel solvers startup morphing cube large sharp scaling openfoam loop"]

The solvers' part needs a Python with clawpack: this one, or the one that PYCLAW_PYTHON names.
"""

import os
import subprocess
import sys
import timeit
from collections.abc import Callable
from functools import partial

from measure import COMMAND, HERE, OUT, process  # isort: split

import numpy as np
import xarray as xr
from analyses import cube, large, morphing, openfoam, scaling, sharp
from loop_cost import loop
from numba import njit

from neural_enkf.methods.network.architecture import Network
from neural_enkf.methods.network.engine import FitProblem, FusedDescent
from neural_enkf.methods.network.member import RATIO_WEIGHT
from neural_enkf.methods.network.sampling import draw_batches
from neural_enkf.methods.network.settings import Training
from neural_enkf.runs.cases.config import Config
from studies.twin import Twin


def fastest(work: Callable[[], object]) -> float:
    return min(timeit.repeat(work, number=1, repeat=7))


def sod() -> None:
    ours, memory = process(*COMMAND, "run", "sod", "-o", OUT, repeats=3)
    recipe, _ = process(sys.executable, HERE / "recipe.py", 0)
    print(
        f"sod: chain {ours:.1f} s, {memory:.2f} GB; the recipe {recipe:.0f} s; "
        f"{recipe / ours:.1f} times (target 14)"
    )


def blast() -> None:
    import torch
    from recipe import PlainNetwork, train, use_one_fast_core

    use_one_fast_core()
    network = PlainNetwork([2, *[100] * 6, 4], (True, False, False, True))
    step = fastest(partial(train, network, torch.rand(128**2, 2), torch.rand(128**2, 4), 1e-3, 10)) / 10
    run = partial(process, *COMMAND, "run", "blast", "--threads")
    # In turns, and the fastest of each: a busy neighbour on the host only ever adds time.
    turns = [[run(1, "-o", OUT / "one"), run(2, "-o", OUT / "two")] for _ in range(3)]
    (one, memory), (two, _) = np.min(turns, axis=0)
    first, second = (
        xr.open_dataset(OUT / name / "states.nc").drop_vars(["seconds", "fit_seconds"])
        for name in ("one", "two")
    )
    print(
        f"blast: {one:.1f} s, {memory:.2f} GB; a plain step {1e3 * step:.0f} ms; "
        f"{one / step:.0f} steps (target 400)"
    )
    print(
        f"blast, two threads: {two:.1f} s; {one / two:.2f} times (target 1.6); same bits: "
        f"{first.identical(second)}"
    )


@njit
def _products_alone(layers: list, units: list, deltas: list, gradients: list, steps: int) -> None:
    for _ in range(steps):
        for i in range(len(layers)):
            np.dot(layers[i].T, units[i], deltas[i + 1][:-1])
            np.dot(units[i], units[i + 1][:-1].T, gradients[i])
            if i:
                np.dot(layers[i][:-1], units[i + 1][:-1], deltas[i][:-1])


def kernel() -> None:
    """The fused step against its matrix products alone, called from compiled code."""
    random, steps = np.random.default_rng(0), 500
    for name in ("burgers", "sod", "blast"):
        case = Config().case(name)
        twin, network = Twin(case, 0), Network(case.flow.dimensions, case.network, case.flow.positive)
        batch = Training().for_dimensions(network.dimensions).batch
        inputs = twin.mesh.reshape(network.dimensions, -1).astype(np.float32)
        targets = random.random((len(network.positive), inputs.shape[1]), np.float32)
        descent = FusedDescent(
            FitProblem(network, inputs, targets, RATIO_WEIGHT), network.spread_start(random)
        )
        fused = partial(descent.run, draw_batches(targets[0], steps, batch, random), np.full(steps, 1e-3))
        layers, gradients = (
            tuple(random.random(s, np.float32) for s in network.layer_shapes) for _ in range(2)
        )
        units, deltas = (
            tuple(random.random((n + 1, batch), np.float32) for n in network.sizes) for _ in range(2)
        )
        alone = partial(_products_alone, layers, units, deltas, gradients, steps)
        # In turns, so that both meet the same clock speed.
        ours, blas = np.min(
            [[timeit.timeit(work, number=1) for work in (fused, alone)] for _ in range(21)], axis=0
        )
        print(
            f"kernel, {name}: {1e6 * ours / steps:.0f} us a step; {blas / ours:.0%} of BLAS "
            "alone (target 80%)"
        )


def solvers() -> None:
    for name in ("burgers", "sod", "blast"):
        case = Config().case(name)
        twin, steps = Twin(case, 0), round(case.end / case.flow.solver.time_step)
        start = next(twin.truths())
        ours = steps * start[0].size / fastest(partial(twin.forecast, start[None], case.end))
        python = os.environ.get("PYCLAW_PYTHON", sys.executable)
        claw = subprocess.run(
            [python, HERE / "pyclaw_flows.py", "rate", name], capture_output=True, text=True
        )
        rival = (
            f"not measured ({claw.stderr.splitlines()[-1]})"
            if claw.returncode
            else f"{float(claw.stdout) / 1e6:.1f}"
        )
        print(f"solver, {name}: {ours / 1e6:.0f} million cell updates a second; PyClaw {rival}")


def startup() -> None:
    print(f"--help: {process(*COMMAND, '--help', repeats=5)[0]:.2f} s (target 0.5)")
    if subprocess.run(["make", "FLAGS=-n"], capture_output=True, text=True).stdout.count(
        "Nothing to be done"
    ):
        print(f"make with nothing to do: {process('make', repeats=3)[0]:.1f} s")
    else:
        print("make with nothing to do: not measured; run make first")


if __name__ == "__main__":
    parts = {
        part.__name__: part
        for part in (
            sod,
            blast,
            kernel,
            solvers,
            startup,
            morphing,
            cube,
            large,
            sharp,
            scaling,
            openfoam,
            loop,
        )
    }
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"unknown part {', '.join(unknown)}; allowed: {', '.join(parts)}")
    for case, method in (("tanh", "chain"), ("sod", "enkf")):  # fill the compile cache
        process(*COMMAND, "run", case, "--method", method, "-o", OUT)
    for name in sys.argv[1:] or parts:
        parts[name]()
        sys.stdout.flush()
