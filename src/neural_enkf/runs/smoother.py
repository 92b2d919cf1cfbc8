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
FEWEST_WINDOW_RUNS, DOUBTING_PASSES = 2, 2


def smooth(run: Run) -> tuple[Iterator[Cycle], Members]:
    passes, windows = Passes(run), None
    if run.experiment.method.update == "es-mda":
        es_mda(passes, run.experiment.method.runs - 1)
    elif _needs_windows(passes):
        windows = Windows(run, passes)
    members, records = passes.members(), passes.records()

    def free(number: int, members: Members) -> tuple[Cycle, Members]:
        return run.free_cycle(number, members, passes.before(number))

    for name, turn, numbers in (
        ("", windows.cycle if windows else free, range(passes.last.cycles + 1, run.fitted + 1)),
        ("ahead-", windows.ahead if windows else free, range(run.fitted + 1, run.count + 1)),
    ):
        _, members = run.sweep(name, turn, members, numbers, keeps_start=True)
        records = chain(records, run.records(name, numbers))
    return records, members


def _needs_windows(passes: Passes) -> bool:
    """Fits the parameters: to all readings, or else to the first."""
    run, method = passes.run, passes.run.experiment.method
    _fit_parameters(passes, run.fitted)
    cycles = _cycles_to_keep(passes)
    if cycles == run.fitted and not method.model_error and _is_explained(passes):
        log.info("the parameters explain the readings, so no model error is added")
        return False
    if cycles == run.fitted or passes.left(passes.last.members) < FEWEST_WINDOW_RUNS * run.fitted:
        advice = (
            "raise most_runs"
            if cycles < run.fitted
            else "a shorter observations.interval would let it add some"
        )
        log.warning(
            "the members still miss the readings by %.3g sigmas, and no model error was added, "
            "so their spread is too small; %s",
            passes.fit().sigmas,
            advice,
        )
        return False

    log.info(
        "the parameters %s; after %g, it goes on window by window",
        "are fitted up to then, as model_error is given"
        if method.model_error
        else "do not explain the readings",
        run.series.times[cycles - 1],
    )
    doubt = passes.fit().doubt
    # Fitted afresh, so that no forecast below has seen a later reading.
    prior = passes.coordinates(passes.first)
    alive = np.isin(passes.first.members.numbers, passes.last.members.numbers)
    passes.rerun(passes.fit(passes.first, cycles).posterior(prior).members(prior[alive]), cycles)
    _fit_parameters(passes, cycles, reserve := FEWEST_WINDOW_RUNS * (run.fitted - cycles))
    # A wrong model fits a short record with wrong parameters. They get the doubt that the whole one showed.
    for _ in range(0 if passes.fit().explains() else DOUBTING_PASSES):
        if passes.left(passes.last.members) >= cycles + reserve:
            coordinates = passes.coordinates()
            passes.rerun(passes.fit().doubted(doubt).posterior(coordinates).members(coordinates), cycles)
    return True


def _next_coordinates(passes: Passes, cycles: int) -> np.ndarray:
    coordinates = passes.coordinates()
    return passes.fit(cycles=cycles).posterior(coordinates).members(coordinates)


def _fit_parameters(passes: Passes, cycles: int, reserve: int = 0) -> None:
    misfits = [passes.fit().excess]
    while passes.left(passes.last.members) >= cycles + reserve and len(misfits) < MOST_PASSES:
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
    if explained == passes.run.fitted:
        return explained
    coordinates = passes.coordinates()

    def variance(cycles: int) -> float:
        return float(np.sum(passes.fit(cycles=cycles).posterior(coordinates).root ** 2))

    enough = variance(passes.run.fitted) + 0.5 * (coordinates.shape[1] - variance(passes.run.fitted))
    last = max(1, passes.run.fitted - 1)
    return next((cycles for cycles in range(max(1, explained), last) if variance(cycles) <= enough), last)
