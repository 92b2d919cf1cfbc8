"""A law that was guessed from the ensemble is dropped if the readings contradict it.

One rule serves every kind of law:

1. Each reading's excess is how far it lies beyond what the law allows, in its sigmas (see `excesses`).
   If the law is true, the excess is at worst standard normal, where the truth lies right at the limit.
2. Of n readings near the limit or beyond it, take the k with the largest excesses, whose sum is S.
   The chance that noise gives any k of them such a sum is at most C(n, k) Phi(-S / sqrt(k)), where Phi is
   the normal distribution function.
3. The law is contradicted if that is below `CHANCE` for some k.

So one reading far beyond the limit is enough, and so are many that are all a little beyond it. The
lowest of hundreds of noisy readings is not.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, log_ndtr

from neural_enkf.ensembles.datasets.neighbourhood import Neighbourhood
from neural_enkf.ensembles.laws.bounds import Bounds, GuessedLimit
from neural_enkf.ensembles.problem import Problem
from neural_enkf.errors import Warn
from neural_enkf.sensors.excesses import Excess, ExcessMeter
from neural_enkf.sensors.observations import Operator
from neural_enkf.sensors.placement import Sensors, sensors_in

CHANCE = 1e-4  # that noise alone makes a group of readings of some size contradict a true law
WELL_WITHIN = 4.0  # sigmas: a reading that is further on the allowed side does not count among the n
PROBE_STEP = 0.1  # of a field's range: how far beyond a limit an operator of the user's is tried
SAME_READING = 1e-9  # relative difference


class Contradiction(NamedTuple):
    """The group of readings that speaks most clearly against a law.

    Attributes:
        law: The law's description.
        sensors: Each reading's sensor, the one with the largest excess first.
        times: Each reading's index in time.
        sigmas: By how many of its own standard deviations the group's mean lies beyond the limit.
    """

    law: str
    sensors: np.ndarray
    times: np.ndarray
    sigmas: float


def find_contradiction(excess: Excess) -> Contradiction | None:
    """Return the readings that contradict a law, or None if noise can explain them."""
    rows, times = np.nonzero(excess.sigmas > -WELL_WITHIN)
    if not rows.size:
        return None
    sigmas = excess.sigmas[rows, times]
    order = np.argsort(-sigmas, kind="stable")
    count = sigmas.size
    sizes = np.arange(1, count + 1)
    scores = np.cumsum(sigmas[order]) / np.sqrt(sizes)
    log_groups = gammaln(count + 1) - gammaln(sizes + 1) - gammaln(count - sizes + 1)
    log_chances = log_groups + log_ndtr(-scores)
    best = int(log_chances.argmin())
    if log_chances[best] >= np.log(CHANCE):
        return None
    group = order[: best + 1]
    return Contradiction(excess.law, excess.sensors[rows[group]], times[group], float(scores[best]))


def without_contradicted_laws(
    problem: Problem,
    sensors: Sensors,
    values: np.ndarray,
    sigma: np.ndarray,
    warn: Warn,
    disturbed: bool = False,
) -> Problem:
    """Return the problem without those of its guessed laws that the readings contradict.

    The given problem stays valid, and is itself returned if nothing is dropped. If the result has another
    `state`, as it does when a bed or a wall is dropped, `placed_again` gives its sensors.

    Args:
        problem: The forecast.
        sensors: The sensors, placed in its state. Their own values are not used.
        values: The readings, (sensor) or (sensor, time), in the fields' units and with NaN in the gaps.
            Those of broken sensors must have been left out.
        sigma: The readings' errors, which are taken to be independent.
        warn: Is told of each law that is dropped, and of the reading that contradicts it most.
        disturbed: Whether the change will add model error, with which fewer laws are kept anyway.
    """
    if not problem.guesses_laws or not values.size:
        return problem
    values = values.reshape(len(values), -1)
    sigma = sigma.reshape(values.shape)

    placed = sensors.read_fields
    if placed.any() and not placed.all():  # sensors of fields and of functions are judged in different ways
        of_fields = sensors.where(placed)
        freed = without_contradicted_laws(problem, of_fields, values[placed], sigma[placed], warn, disturbed)
        if freed.state is not problem.state:
            sensors = placed_again(sensors, freed)
        of_functions = sensors.where(~placed)
        return without_contradicted_laws(
            freed, of_functions, values[~placed], sigma[~placed], warn, disturbed
        )

    def report(contradictions: list[Contradiction]) -> list[str]:
        """Warn once of each law, and return their descriptions."""
        by_law: dict[str, Contradiction] = {}
        for contradiction in contradictions:
            by_law.setdefault(contradiction.law, contradiction)
        for contradiction in by_law.values():
            warn(_message(contradiction, problem, sensors, values, sigma))
        return list(by_law)

    def meter() -> ExcessMeter:
        return ExcessMeter(problem.bounds, sensors, values, sigma)

    if not sensors.observations.operator.probes:
        problem.laws(disturbed)  # this finds the floors and ceilings
        excesses = _operator_excesses(problem.bounds, sensors.observations.operator, values, sigma)
        dropped = report(_contradictions(excesses))
        return problem.without_laws(dropped) if dropped else problem

    # Beds and walls come first, as they decide in what form the other laws are looked for.
    dropped = report(_contradictions(meter().beds()))
    if dropped:
        problem = problem.without_laws(dropped)
        sensors = placed_again(sensors, problem)

    at_walls, released = _contradicted_walls(meter())
    if released:
        problem = problem.without_laws(report(at_walls), released)
        sensors = placed_again(sensors, problem)

    problem.laws(disturbed)  # this finds the floors and ceilings
    dropped = report(_contradictions(map(meter().limit, problem.bounds.guessed_limits)))
    if dropped:
        problem = problem.without_laws(dropped)

    # The laws between fields come last, as they are judged within the bounds that are left.
    cell_laws = [law for laws in problem.laws(disturbed).cell_laws for law in laws]
    dropped = report(_contradictions(excess for law in cell_laws for excess in meter().cell_law(law)))
    return problem.without_laws(dropped) if dropped else problem


def placed_again(sensors: Sensors, problem: Problem) -> Sensors:
    """Return the same sensors with the same readings, placed in the state of a problem that lost a law."""
    table = replace(sensors.table, cells=sensors.table.cells.assign(value=0.0, sigma=1.0))
    placed = sensors_in(problem, table, lambda text: None)
    observations = replace(sensors.observations, operator=placed.observations.operator)
    return replace(sensors, observations=observations, forms=placed.forms, bases=placed.bases)


def _contradictions(excesses: Iterable[Excess]) -> list[Contradiction]:
    return [found for found in map(find_contradiction, excesses) if found]


def _contradicted_walls(meter: ExcessMeter) -> tuple[list[Contradiction], dict[str, np.ndarray]]:
    """Return the contradictions in held cells, and by a field's name the nodes to release.

    Only the patches of held cells that those sensors stand in are released. Other walls stay.
    """
    state = meter.state
    contradictions = []
    released = {}
    for index in np.flatnonzero(state.varies).tolist():
        found = _contradictions(meter.walls(index))
        if not found:
            continue
        field = state.fields[index]
        link = state.links[index]
        held = ~link.free
        if field.site is state.main:
            held &= state.fluid  # a solid stays one
        points = np.concatenate([meter.points[contradiction.sensors] for contradiction in found])
        at_sensors = np.isin(link.targets, points)
        released[field.name] = Neighbourhood(field.site).joined_to(at_sensors, held)
        contradictions += found
    return contradictions, released


def _operator_excesses(
    bounds: Bounds, operator: Operator, values: np.ndarray, sigma: np.ndarray
) -> Iterator[Excess]:
    """Yield the excesses over signs, floors and ceilings, for an operator of the user's.

    Such an operator is only tried on other states if some readings are clearly beyond all members.
    """
    predicted = operator(bounds.state.values)
    sensors = np.arange(len(values))
    below = (predicted.min(axis=0)[:, None] - values) / sigma
    above = (values - predicted.max(axis=0)[:, None]) / sigma
    if not find_contradiction(Excess("", sensors, np.maximum(below, above))):
        return
    for law in bounds.guessed_limits:
        limit, side = _operator_limit(bounds, operator, predicted, law)
        yield Excess(law.description, sensors, side[:, None] * (values - limit[:, None]) / sigma)


def _operator_limit(
    bounds: Bounds, operator: Operator, predicted: np.ndarray, law: GuessedLimit
) -> tuple[np.ndarray, np.ndarray]:
    """Return each value's limit under a law, or NaN if it has none, and the side that is beyond it.

    The limit is what the operator gives with the whole field at the law's value. It holds for a value that
    depends on that field alone, moves on when the field does, and has all members on its other side.
    """
    index = law.variable
    step = law.side * PROBE_STEP * (bounds.high[index] - bounds.low[index])
    fields = bounds.state.values.copy()
    try:
        with np.errstate(all="ignore"):
            fields[:, index] = law.value
            limit = operator(fields)[0]
            fields[:, index] = law.value + step
            beyond = operator(fields)
    except Exception:  # the user's function need not be defined there, and then says nothing of the law
        return np.full(predicted.shape[1], np.nan), np.zeros(predicted.shape[1])

    rounding = SAME_READING * np.abs(predicted).max(axis=0)
    side = np.sign(beyond[0] - limit)
    depends_on_it_alone = np.ptp(beyond, axis=0) <= rounding
    moves_on = np.abs(beyond[0] - limit) > rounding
    bounds_the_members = (side * (predicted - limit) <= rounding).all(axis=0)
    return np.where(depends_on_it_alone & moves_on & bounds_the_members, limit, np.nan), side


def _message(
    contradiction: Contradiction, problem: Problem, sensors: Sensors, values: np.ndarray, sigma: np.ndarray
) -> str:
    sensor = int(contradiction.sensors[0])
    time = contradiction.times[0]
    reading = f"{values[sensor, time]:g}"
    if sensors.variables is not None and sensors.read_fields[sensor]:
        field = problem.state.fields[sensors.variables[sensor]]
        reading = f"{field.name} = {reading} {field.units}".strip()
    reading += f" (sigma {sigma[sensor, time]:.3g})"
    others = contradiction.sensors.size - 1
    if others:
        reading += f", together with {others:,} more,"
    return (
        f"{sensors.table.place(sensor)}: the reading {reading} contradicts the law '{contradiction.law}' "
        f"by {contradiction.sigmas:.3g} sigmas; that law was only guessed from the members, and is dropped "
        "for this analysis"
    )
