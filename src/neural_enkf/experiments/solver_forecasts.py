"""The forecasts of the user's solver: members side by side, of which some may fail."""

import logging
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import xarray as xr

from neural_enkf.datasets.times import member_times
from neural_enkf.errors import InputError, OutsideError, SolverError
from neural_enkf.experiments.priors import Estimates
from neural_enkf.experiments.solver_case import SolverExperiment
from neural_enkf.experiments.workspace import Workspace
from neural_enkf.models.placeholders import Values, filled
from neural_enkf.models.solver import Saved, Solver
from neural_enkf.randomness import generator

log = logging.getLogger(__name__)
TRUTH = -1  # in place of a member's number
LEEWAY = 0.25  # of an interval, by which a solver with a fixed step may miss its end


class Forecasts:
    def __init__(
        self,
        experiment: SolverExperiment,
        times: np.ndarray,
        folder: Path,
        workspace: Workspace,
        threads: int,
    ) -> None:
        self.experiment, self.case, self.workspace, self.threads = (
            experiment,
            experiment.case,
            workspace,
            threads,
        )
        self.times = [0.0, *times.tolist()]
        self.solver = Solver(self.case.model, experiment.source.parent, folder)
        self.estimates = Estimates(self.case.prior, self.case.estimate, self.case.members, experiment.seed)

    def name(self, member: int) -> str:
        return "truth" if member == TRUTH else f"member-{member:03d}"

    def _values(self, member: int, cycle: int, estimates: np.ndarray) -> Values:
        start, end = self.times[cycle - 1 : cycle + 1]
        parameters = self.case.truth or {} if member == TRUTH else self.estimates.of_member(member, estimates)
        number = self.case.members if member == TRUTH else member
        seed = int(generator(self.experiment.seed, "solver", cycle, number).integers(2**31))
        clock = {"t0": start, "t1": end, "dt": float(f"{end - start:.12g}"), "cycle": cycle}
        return {
            **parameters,
            **clock,
            "member": number,
            "seed": seed,
            "case": str(self.experiment.source.parent),
        }

    def saved(self, member: int, cycle: int) -> Saved:
        state = filled(self.case.model.state, self._values(member, cycle, self.estimates.first))
        return self.workspace.saved(cycle, self.name(member), state, analysed=member != TRUTH)

    def run(
        self,
        members: Sequence[int],
        cycle: int,
        estimates: np.ndarray,
        started: Callable[[Path], None] | None = None,
    ) -> dict[int, xr.Dataset | str]:
        """Each member's state, or why it has none."""
        start, end = self.times[cycle - 1 : cycle + 1]

        def judge(state: xr.Dataset) -> str | None:
            (stamp,) = member_times(state.expand_dims("one member"), "one member")
            if stamp and not stamp.is_date and abs(stamp.number - end) > LEEWAY * (end - start):
                return f"its state is at the time {stamp}, and not at {end:g}"
            for name, array in state.data_vars.items():
                if (
                    array.dtype.kind == "f"
                    and array.size > 1
                    and (np.isinf(array).any() or array.isnull().all())
                ):
                    return f"its {name} is NaN throughout, or infinite"
            return None

        def step(member: int) -> xr.Dataset | str:
            name, last = self.name(member), self.saved(member, cycle - 1) if cycle > 1 else None
            values = self._values(member, cycle, estimates)
            return self.solver.step(name, last, values, self.workspace.of(cycle, name), judge, started)

        pool = ThreadPoolExecutor(max(1, len(members)) if self.solver.slurm else self.threads)
        try:
            return dict(zip(members, pool.map(step, members), strict=True))
        except BaseException:
            self.solver.stop.set()
            raise
        finally:
            pool.shutdown(cancel_futures=True)

    def pilot(self, check: Callable[[xr.Dataset], None]) -> dict[int, xr.Dataset | str]:
        """One run ahead of the others, so that a sensor outside the domain wastes no ensemble."""

        def started(state: Path) -> None:
            # A first state may lack what the sensors read, so only their places are judged by it.
            try:
                check(self.solver.read(state))
            except OutsideError:
                raise
            except InputError:
                pass

        outcomes = self.run([0], 1, self.estimates.first, started)
        if not isinstance(outcomes[0], str):
            check(outcomes[0])
        return outcomes

    def settle(self, cycle: int, failed: dict[int, str], left: int) -> None:
        """Say which members are dropped, or stop if too few are left."""
        causes = [
            f"{self.name(member)}: {cause}; see {self.solver.log(self.name(member))}"
            for member, cause in sorted(failed.items())
        ]
        if TRUTH in failed:
            raise SolverError(f"cycle {cycle}: {causes[0]}")
        if left < self.case.least_members:
            raise SolverError(
                f"cycle {cycle}: only {left} members are left, "
                f"and model.least_members is {self.case.least_members}. "
                "Nothing is lost, and the same command tries them again.\n" + "\n".join(causes[:5])
            )
        for cause in causes:
            log.warning("cycle %d: dropped %s", cycle, cause)
