"""The three flows in PyClaw's classic second-order solver (needs clawpack and NumPy only).

python pyclaw_flows.py fixture tests/data/burgers_pyclaw.csv   the tests' reference solution
python pyclaw_flows.py rate sod                                cell updates per second
"""

import logging
import os
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

HERE = Path.cwd()
os.chdir(tempfile.gettempdir())  # PyClaw writes a log file where it is imported
from clawpack import pyclaw, riemann  # noqa: E402

logging.disable(logging.WARNING)


def burgers_start(x: np.ndarray) -> np.ndarray:
    corners = [0.12, 0.16, 0.24, 0.28, 0.43, 0.47, 0.63, 0.67]
    return np.interp(x, corners, [0.2, 0.5, 0.5, 0.2, 0.2, 1.0, 1.0, 0.2])


def set_up(flow: str) -> tuple[Any, Any, int]:
    """The solver, its solution at time 0, and the number of steps."""
    axes = [
        pyclaw.Dimension(0.0, 1.0, 128 if flow == "blast" else 400, name=n)
        for n in "xy"[: 1 + (flow == "blast")]
    ]
    domain = pyclaw.Domain(axes)
    state = pyclaw.State(domain, {"burgers": 1, "sod": 3, "blast": 4}[flow])
    state.problem_data.update(gamma=1.4, gamma1=0.4, efix=True)
    x, *y = state.grid.p_centers
    if flow == "burgers":
        solver, dt, steps = pyclaw.ClawSolver1D(riemann.burgers_1D), 2e-4, 2500
        state.q[0] = burgers_start(x)
    elif flow == "sod":
        solver, dt, steps = pyclaw.ClawSolver1D(riemann.euler_with_efix_1D), 5e-4, 400
        state.q[:] = np.where(x < 0.5, [[1], [0], [2.5]], [[0.125], [0], [0.25]])
    else:
        solver, dt, steps = pyclaw.ClawSolver2D(riemann.euler_4wave_2D), 1e-4, 200
        state.q[:] = 0
        state.q[0], state.q[3] = 1, np.where(np.hypot(x - 0.5, y[0] - 0.5) < 0.2, 250, 0.25)
    solver.all_bcs = pyclaw.BC.periodic if flow == "burgers" else pyclaw.BC.extrap
    solver.limiters = pyclaw.limiters.tvd.MC if flow == "burgers" else pyclaw.limiters.tvd.minmod
    solver.dt_variable, solver.dt_initial, solver.dt = False, dt, dt
    solution = pyclaw.Solution(state, domain)
    solver.setup(solution)
    return solver, solution, steps


def solve(flow: str) -> tuple[Any, float]:
    """The last state, and the cell updates per second."""
    solver, solution, steps = set_up(flow)
    began = time.perf_counter()
    solver.evolve_to_time(solution, steps * solver.dt)
    return solution.state, steps * solution.q[0].size / (time.perf_counter() - began)


if __name__ == "__main__":
    if sys.argv[1] == "fixture":
        state, _ = solve("burgers")
        (x,) = state.grid.p_centers
        table = np.c_[x, burgers_start(x), state.q[0]]
        np.savetxt(HERE / sys.argv[2], table, "%.8g", ",", header="x,start,end", comments="")
    else:
        print(max(solve(sys.argv[2])[1] for _ in range(3)))
