"""Keep a sensor whose place is uncertain inside the domain, and out of its solids."""

from dataclasses import replace

import numpy as np

from neural_enkf.ensembles.problem import Problem
from neural_enkf.errors import InputError
from neural_enkf.sensors.locating import position_column
from neural_enkf.sensors.placement import can_be_placed
from neural_enkf.sensors.places import Places, UncertainPlaces
from neural_enkf.sensors.tables.table import Table

# The places that are tried along an axis, in standard deviations from the listed one.
TRIED_DEVIATES = np.arange(1, 121) / 20
# The shares of its shift that a sensor is tried at in turn, until it is in the fluid.
TRIED_SHARES = np.linspace(1, 0, 17)

Limits = tuple[float | None, float | None]  # the lowest and the highest value, or None for no limit


def limits_of_places(uncertain: UncertainPlaces, problem: Problem) -> dict[str, Limits]:
    """Return for each parameter of place how far it can go before its sensor meets a wall or a solid."""
    _check_axes(uncertain, problem)
    limits = {}
    for name, (mean, std) in uncertain.priors.items():
        axis, sensor = uncertain.cells[name]
        below = _furthest_shift(uncertain, problem, axis, sensor, -std)
        above = _furthest_shift(uncertain, problem, axis, sensor, std)
        if below == 0 and above == 0:
            raise InputError(
                f"{uncertain.sensors.place(sensor)}: place_std is far larger than the room that the sensor "
                f"has along {uncertain.axes[axis]}"
            )
        low = None if below is None else mean + below
        high = None if above is None else mean + above
        limits[name] = (low, high)
    return limits


def moved_within(uncertain: UncertainPlaces, problem: Problem, places: Places) -> Table:
    """Return the list of sensors at a member's places.

    The limits along each axis leave a corner or a curved wall open. A sensor that would be beyond one is
    drawn back towards its listed place, until it is in the fluid.
    """
    shifts = uncertain.shifts(places)
    shares = np.ones(shifts.shape[1])
    is_misplaced = np.count_nonzero(shifts, axis=0) > 0
    for share in TRIED_SHARES:
        shares[is_misplaced] = share
        moved = uncertain.shifted(shares * shifts)
        is_misplaced[is_misplaced] = ~can_be_placed(moved.where(is_misplaced), problem)
        if not is_misplaced.any():
            break
    return moved


def _check_axes(uncertain: UncertainPlaces, problem: Problem) -> None:
    """Refuse a list whose columns of place are not the state's axes, as a parameter would do nothing."""
    site = problem.layout.main
    columns = [position_column(uncertain.sensors, site, axis) for axis in site.positions]
    if sorted(columns) != uncertain.axes:
        raise InputError(
            f"{uncertain.sensors.source}: with a place_std, the columns of place must be just "
            f"{', '.join(site.positions)}, which are the axes of {problem.layout.source}"
        )


def _furthest_shift(
    uncertain: UncertainPlaces, problem: Problem, axis: int, sensor: int, step: float
) -> float | None:
    """Return how far a sensor can move along an axis, or None if nothing is in its way.

    `step` is its standard deviation, with the sign of the direction.
    """
    tried = step * TRIED_DEVIATES
    shifts = np.zeros((len(uncertain.axes), tried.size))
    shifts[axis] = tried
    copies = replace(uncertain.sensors, cells=uncertain.sensors.cells.iloc[[sensor] * tried.size])
    fits = can_be_placed(uncertain.shifted(shifts, copies), problem)
    if fits.all():
        return None
    first_misfit = int(fits.argmin())
    return float(tried[first_misfit - 1]) if first_misfit else 0.0
