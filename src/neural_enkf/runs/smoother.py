"""`smoother`: reruns from the parameters while they explain the readings, and then window by window."""

import logging
from collections.abc import Iterator
from itertools import chain

import numpy as np

from neural_enkf.runs.loop import Run
from neural_enkf.runs.members import Members
from neural_enkf.runs.passes import Passes, es_mda
from neural_enkf.runs.records import Cycle
from neural_enkf.runs.windows import Windows

log = logging.getLogger(__name__)
USUAL_PASSES, MOST_PASSES = 5, 12
GAIN = 0.7  # to this share, the misfit must fall in two passes for another to be worth its cost
SETTLED = 0.25  # spreads, by which another pass would still move or narrow the members
FEWEST_WINDOW_RUNS = 2


def smooth(run: Run) -> tuple[Iterator[Cycle], Members]:
    passes, method = Passes(run), run.experiment.method
    if method.update == "es-mda":
        es_mda(passes, method.runs - 1)
        return passes.records(), passes.members()
    _fit_parameters(passes, run.count, method.runs)
    cycles = _cycles_to_keep(passes)
    if cycles == run.count and not method.model_error and _is_explained(passes):
        log.info("the parameters explain the readings, so no model error is added")
        return passes.records(), passes.members()
    if cycles == run.count or _spent(passes) + FEWEST_WINDOW_RUNS > method.runs:
        advice = (
            "raise most_runs"
            if cycles < run.count
            else "a shorter observations.interval would let it add some"
        )
        log.warning(
            "the members still miss the readings by %.3g sigmas, and no model error was added, "
            "so their spread is too small; %s",
            passes.fit().sigmas,
            advice,
        )
        return passes.records(), passes.members()

    log.info(
        "the parameters %s; after %g, it goes on window by window",
        "are fitted up to then, as model_error is given"
        if method.model_error
        else "do not explain the readings",
        run.series.times[cycles - 1],
    )
    # Fitted afresh, so that no forecast below has seen a later reading.
    prior = passes.coordinates(passes.first)
    alive = np.isin(passes.first.members.numbers, passes.last.members.numbers)
    passes.rerun(passes.fit(passes.first, cycles).posterior(prior).members(prior[alive]), cycles)
    _fit_parameters(passes, cycles, method.runs - FEWEST_WINDOW_RUNS * (run.count - cycles) / run.count)
    numbers = range(cycles + 1, run.count + 1)
    _, members = run.sweep("", Windows(run, passes).cycle, passes.members(), numbers, keeps_start=True)
    return chain(passes.records(), run.records("", numbers)), members


def _spent(passes: Passes) -> float:
    """Runs of each member, over the whole time."""
    return passes.last.members.cycles_run / passes.run.count


def _next_coordinates(passes: Passes, cycles: int) -> np.ndarray:
    coordinates = passes.coordinates()
    return passes.fit(cycles=cycles).posterior(coordinates).members(coordinates)


def _fit_parameters(passes: Passes, cycles: int, most_runs: float) -> None:
    misfits = [passes.fit().excess]
    while _spent(passes) + cycles / passes.run.count <= most_runs + 1e-9 and len(misfits) < MOST_PASSES:
        old, new = passes.coordinates(), _next_coordinates(passes, cycles)
        moves = np.linalg.lstsq((new - new.mean(axis=0)).T, (new - old).T, rcond=1e-10)[0]
        if (
            passes.last.index
            and np.sqrt(np.sum(moves**2) / len(new) * (len(new) - 1) / new.shape[1]) < SETTLED
        ):
            return
        if len(misfits) >= USUAL_PASSES and (
            passes.fit().explains() or misfits[-1] > GAIN * min(misfits[:-2])
        ):
            return
        passes.rerun(new, cycles)
        misfits.append(passes.fit().excess)


def _explained_cycles(passes: Passes) -> np.ndarray:
    """One sensor that all along disagrees with two or more that agree is at fault itself."""
    fit, cycles = passes.fit(), range(1, passes.last.cycles + 1)
    cycle_of, sensors = passes.cycle_of[: fit.window.times.size], np.arange(len(fit.present))[:, None]
    working = np.flatnonzero(fit.present.any(axis=1))
    for sensor in working if working.size > 2 else ():
        own, others = (
            [fit.explains(keep & (cycle_of == n)) for n in cycles]
            for keep in (sensors == sensor, sensors != sensor)
        )
        if all(others) and np.mean(own) < 0.5:
            name = passes.run.series.names[sensor]
            passes.run.warn_once(
                f"the sensor {name} disagrees with the others, and counts little; "
                "check its place, unit and sigma"
            )
            return np.array(others)
    return np.array([fit.explains(cycle_of == n) for n in cycles])


def _is_explained(passes: Passes) -> bool:
    return bool(_explained_cycles(passes).all())


def _cycles_to_keep(passes: Passes) -> int:
    """Those that the parameters explain, and at least those that it takes to find them."""
    explained = (
        0 if passes.run.experiment.method.model_error else int(np.cumprod(_explained_cycles(passes)).sum())
    )
    if explained == passes.run.count:
        return explained
    coordinates = passes.coordinates()

    def variance(cycles: int) -> float:
        return float(np.sum(passes.fit(cycles=cycles).posterior(coordinates).root ** 2))

    enough = variance(passes.run.count) + 0.25 * (coordinates.shape[1] - variance(passes.run.count))
    last = max(1, passes.run.count - 1)
    return next((cycles for cycles in range(max(1, explained), last) if variance(cycles) <= enough), last)
