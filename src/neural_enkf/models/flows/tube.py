"""An ideal gas in a tube of varying bore, with wall friction and heat loss, in SI units.

Finite volumes of second order: van Albada's slopes, the HLLC flux and Heun's steps. The wall is a smooth
pipe's.

The sections may hold different gases. Each is known by its constant R and by its capacity, which is cv / R,
or the internal energy per volume over the pressure. The mass carries R. The capacity is advected, and so
mixes by volume as the energy does. That keeps the pressure level where two gases meet (R. Abgrall, J. Comput.
Phys. 125, 150-160, 1996).

A cylindrical or spherical blast is the flow in a tube with no wall, whose area grows with the radius.

A diaphragm is an orifice, through which the flow is steady at each instant. A vented end is one too, with a
huge room on its far side. All the kernels are in this file, as numba's cache sees no change in another.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from neural_enkf.errors import DivergenceError
from neural_enkf.models.flows.boundaries import Watch
from neural_enkf.support.compiling import kernels

COURANT = 0.7
MOST_STEPS = 10_000_000  # a run fails if it would need more at its present pace
FIRST_STEPS = 1000  # the pace is judged only after these, as a blast starts with very short steps
PRANDTL = 0.71
LAMINAR_NUSSELT = 3.66  # of a pipe whose wall has a constant temperature
# The Reynolds numbers up to which the flow is laminar, and from which it is turbulent.
LAST_LAMINAR = 2300.0
FIRST_TURBULENT = 4000.0
# In one step, the wall may take at most these shares of a cell's momentum and of its internal energy.
MOST_MOMENTUM_LOST = 0.5
MOST_ENERGY_LOST = 0.2
# The centre of a point blast is infinitely hot, and its sound would make the time step vanish. So a fireball
# is cooled where it is above both of these limits: see `_cool_fireball`.
FIREBALL_TEMPERATURE = 20_000.0  # K; hotter air is ionised and radiates, and so is no ideal gas anyway
FIREBALL_SOUND = 3.0  # its speed of sound, over the speed of the waves just behind the shock
VARIABLES = 5  # the density, u, p, R and the capacity; outside this module they are T, u, p, R and cv
GHOSTS = 2  # cells beyond each end
ORIFICE_TOLERANCE = 1e-11  # the relative error at which the iterations for an orifice's flow stop
ORIFICE_ITERATIONS = 60  # at most

ORIFICE = np.dtype(
    [
        ("face", int),  # the face in whose place it stands
        ("area_below", float),  # of the bore on its side of lower x
        ("area_above", float),
        ("throat", float),  # the area that is free once it has opened
        ("opening_time", float),  # until which the free area grows in proportion to the time
    ]
)

Gas = tuple[float, float, float, float, float]  # the variables of one cell

kernel = kernels()
inlined = njit(inline="always", error_model="numpy")


class Pipe(NamedTuple):
    """A tube's shape and its wall.

    Attributes:
        reach: The distance that a wave may travel in a time step at the Courant number 1.
        faces: The areas of the faces between the cells, and of the two ends, with 0 at an orifice.
        orifices: The diaphragms and the vented ends, as records of the type `ORIFICE`.
        volumes: The cells' volumes.
        diameters: Their hydraulic diameters.
        wall_temperatures: The wall's temperature at each cell.
        outside: The gas beyond each end as (T, u, p, R, cv), or NaN at a closed end.
        viscosity: The gas's viscosity at 300 K.
        darcy: A constant friction factor, or NaN for that of a smooth pipe.
        friction: A factor on the wall's friction.
        heat_loss: A factor on the heat that the wall takes.
        has_fireball: Whether the hottest gas is cooled, to keep the time step long.
    """

    reach: float
    faces: np.ndarray
    orifices: np.ndarray
    volumes: np.ndarray
    diameters: np.ndarray
    wall_temperatures: np.ndarray
    outside: np.ndarray
    viscosity: float
    darcy: float
    friction: float
    heat_loss: float
    has_fireball: bool


class _Work(NamedTuple):
    """The arrays that each step fills anew. `_fluxes` explains them."""

    lower: np.ndarray
    upper: np.ndarray
    flux: np.ndarray
    speeds: np.ndarray


class _Jet(NamedTuple):
    """The flow through an orifice. Velocities count in its direction.

    Attributes:
        mass: The mass that passes per second.
        enthalpy: Its total enthalpy per mass.
        entry_velocity: The velocity just before the orifice.
        entry_pressure: The pressure there.
        exit_velocity: The velocity behind the orifice, where the jet has spread over the bore again.
        exit_pressure: The pressure there.
    """

    mass: float
    enthalpy: float
    entry_velocity: float
    entry_pressure: float
    exit_velocity: float
    exit_pressure: float


def advance_tube(state: np.ndarray, pipe: Pipe, start: float, end: float, watch: Watch) -> np.ndarray:
    """Return the state at the time `end`.

    Args:
        state: T, u, p, R and cv, with the shape (variable, x).
        pipe: The tube.
        start: The state's time, in seconds since the diaphragms began to open.
        end: The time to advance to.
        watch: It is given its cells' values at the start and after each time step.
    """
    state = np.array(state, float)
    time_left, watch.times, watch.values = _advance(
        state, pipe, float(start), float(end - start), watch.cells
    )
    if time_left > 0:
        raise DivergenceError(
            "the tube met a density or pressure that is not positive, or waves that are too fast"
        )
    return state


@kernel
def _to_inner_variables(cells: np.ndarray) -> None:
    """Replace T with the density and cv with the capacity, in an array (variable, cell)."""
    for i in range(cells.shape[1]):
        cells[0, i] = cells[2, i] / (cells[3, i] * cells[0, i])
        cells[4, i] /= cells[3, i]


@kernel
def _to_outer_variables(cells: np.ndarray) -> None:
    """Undo `_to_inner_variables`."""
    for i in range(cells.shape[1]):
        cells[0, i] = cells[2, i] / (cells[3, i] * cells[0, i])
        cells[4, i] *= cells[3, i]


@inlined
def _gas_in(cells: np.ndarray, i: int) -> Gas:
    """Return one cell's variables. A slice would take numba much longer."""
    return cells[0, i], cells[1, i], cells[2, i], cells[3, i], cells[4, i]


@inlined
def _half_slope(behind: float, here: float, ahead: float) -> float:
    """Return the change from a cell's centre to its upper face, as van Albada limits it."""
    a = here - behind
    b = ahead - here
    return 0.5 * max(a * b, 0.0) * (a + b) / (a * a + b * b + 1e-300)


@kernel
def _fill_ghosts(cells: np.ndarray, outside: np.ndarray) -> None:
    """Mirror the cells at a closed end, and put the `outside` gas (variable, end) beyond any other."""
    last = cells.shape[1] - 1
    for end, ghost, image in ((0, 0, 3), (0, 1, 2), (1, last, last - 3), (1, last - 1, last - 2)):
        for k in range(VARIABLES):
            mirrored = -cells[k, image] if k == 1 else cells[k, image]
            cells[k, ghost] = mirrored if math.isnan(outside[0, end]) else outside[k, end]


@kernel
def _fluxes(
    lower: np.ndarray, upper: np.ndarray, faces: np.ndarray, flux: np.ndarray, speeds: np.ndarray
) -> None:
    """Fill in the HLLC flux through each face, and the speed of its fastest wave.

    The loop has no branch that does arithmetic, so that the processor can take several faces at once.

    Args:
        lower: Each cell's gas at its lower face, as (variable, cell) with the ghosts.
        upper: The same at its upper face.
        faces: The faces' areas.
        flux: It has a row for each variable, and a last row for the volume.
        speeds: It has an entry for each face.
    """
    for face in range(faces.size):
        rho_left, u_left, p_left, constant_left, capacity_left = _gas_in(upper, face + GHOSTS - 1)
        rho_right, u_right, p_right, constant_right, capacity_right = _gas_in(lower, face + GHOSTS)
        sound_left = math.sqrt((capacity_left + 1) * p_left / (capacity_left * rho_left))
        sound_right = math.sqrt((capacity_right + 1) * p_right / (capacity_right * rho_right))

        # The speeds of the two outer waves, and of the contact between them.
        slow = min(u_left - sound_left, u_right - sound_right)
        fast = max(u_left + sound_left, u_right + sound_right)
        swept_left = rho_left * (slow - u_left)
        swept_right = rho_right * (fast - u_right)
        contact = (p_right - p_left + swept_left * u_left - swept_right * u_right) / (
            swept_left - swept_right
        )
        speeds[face] = max(-slow, fast)

        # The face sees the gas from the contact's upwind side, changed by that side's wave if it has passed.
        if contact >= 0:
            rho, u, p, constant, capacity = rho_left, u_left, p_left, constant_left, capacity_left
            wave = slow
        else:
            rho, u, p, constant, capacity = rho_right, u_right, p_right, constant_right, capacity_right
            wave = fast
        has_passed = (slow < 0) & (fast > 0)
        face_u = contact if has_passed else u
        per_speed = 1 / (wave - face_u)
        compression = (wave - u) * per_speed
        face_p = p + rho * (wave - u) * (face_u - u)
        energy = (p * capacity + 0.5 * rho * u * u) * compression + (face_p * face_u - p * u) * per_speed

        volume = faces[face] * face_u
        mass = volume * rho * compression
        flux[0, face] = mass
        flux[1, face] = mass * face_u + faces[face] * face_p
        flux[2, face] = volume * (energy + face_p)
        flux[3, face] = mass * constant
        flux[4, face] = volume * capacity
        flux[5, face] = volume


@kernel
def _at_piston(gas: Gas, push: float) -> tuple[float, float]:
    """Return the density and the pressure at a piston that moves into the gas with the speed `push`."""
    rho, _, p, _, capacity = gas
    gamma = 1 + 1 / capacity
    sound = math.sqrt(gamma * p / rho)
    if push > 0:
        lead = (gamma + 1) / 4 * push
        shock = lead + math.sqrt(lead**2 + sound**2)
        return rho * shock / (shock - push), p + rho * shock * push
    sound_ratio = max(1 + (gamma - 1) / 2 * push / sound, 1e-6)  # it stops short of a vacuum
    density_ratio = sound_ratio ** (2 * capacity)
    return rho * density_ratio, p * density_ratio * sound_ratio**2


@kernel
def _mach_at_area(mach: float, area_ratio: float, gamma: float) -> float:
    """Return the Mach number of a steady isentropic flow, where its area is `area_ratio` times as large.

    This is Newton's method for the logarithm of the area-Mach relation. That is concave, so the steps never
    overshoot. A flow that is not supersonic must widen, and one that is must narrow.
    """
    if mach == 0 or abs(area_ratio - 1) < ORIFICE_TOLERANCE:
        return mach
    half = (gamma - 1) / 2
    power = (gamma + 1) / (2 * (gamma - 1))
    mass_flux = mach / (1 + half * mach**2) ** power / area_ratio
    guess = mach if mach > 1 else mass_flux
    for _ in range(ORIFICE_ITERATIONS):
        heating = 1 + half * guess**2
        error = math.log(mass_flux * heating**power / guess)
        if error < ORIFICE_TOLERANCE:
            break
        guess *= math.exp(error * heating / (1 - guess**2))
    return guess


@kernel
def _jet_at(draw: float, source: Gas, areas: tuple[float, float, float]) -> _Jet:
    """Return the jet that leaves the gas `source`, if the far side draws on it so hard.

    Args:
        draw: Up to 1, it is the Mach number in the throat. From 1 to 2 the throat is choked, and the pressure
            on the orifice's back falls from the throat's to 0.
        source: The gas before the orifice, whose velocity counts toward it.
        areas: Those of the bore before it, of its throat, and of the bore behind it.
    """
    rho, u, p, _, capacity = source
    entry_area, throat_area, exit_area = areas
    gamma = 1 + 1 / capacity
    half = (gamma - 1) / 2
    sound = math.sqrt(gamma * p / rho)

    # A wave runs back into the source, and leaves it with the Mach number that the throat allows.
    throat_mach = min(draw, 1.0)
    entry_mach = _mach_at_area(throat_mach, entry_area / throat_area, gamma)
    entry_u = entry_mach * max(sound + half * u, 0.0) / (1 + half * entry_mach)
    entry_rho, entry_p = _at_piston(source, u - entry_u)
    if u > sound and entry_rho * entry_u > rho * u:  # a supersonic flow sweeps that wave through the throat
        entry_rho, entry_u, entry_p = rho, u, p
        throat_mach = _mach_at_area(u / sound, throat_area / entry_area, gamma)
    mass = entry_rho * entry_u * entry_area
    entry_heat = (capacity + 1) * entry_p / entry_rho
    enthalpy = entry_heat + entry_u**2 / 2

    # The gas reaches the throat with no loss.
    throat_heat = enthalpy / (1 + half * throat_mach**2)
    throat_u = throat_mach * math.sqrt((gamma - 1) * throat_heat)
    throat_p = entry_p * (throat_heat / entry_heat) ** (capacity + 1)

    # It then spreads, and keeps its mass, enthalpy and momentum. That is a quadratic for its velocity.
    back_p = throat_p * min(1.0, 2 - draw)
    momentum = mass * throat_u + throat_p * throat_area + back_p * (exit_area - throat_area)
    quadratic_term = mass * (1 - 0.5 / (capacity + 1))
    constant_term = mass * enthalpy / (capacity + 1)
    root = math.sqrt(max(momentum**2 - 4 * quadratic_term * constant_term, 0.0))
    exit_u = 2 * constant_term / (momentum + root)
    return _Jet(mass, enthalpy, entry_u, entry_p, exit_u, (momentum - mass * exit_u) / exit_area)


@kernel
def _excess_pressure(jet: _Jet, receiver: Gas) -> float:
    """Return by how much the jet's pressure exceeds what it takes to push the gas `receiver` along."""
    _, needed = _at_piston(receiver, jet.exit_velocity - receiver[1])
    return jet.exit_pressure - needed


@kernel
def _jet_between(source: Gas, receiver: Gas, areas: tuple[float, float, float]) -> _Jet:
    """Return the jet that has no excess pressure, or else the strongest. It is found by Illinois' method."""
    _, throat_area, _ = areas
    low = 0.0
    jet = _jet_at(low, source, areas)
    low_excess = _excess_pressure(jet, receiver)
    tolerance = ORIFICE_TOLERANCE * jet.entry_pressure
    if throat_area == 0 or low_excess < tolerance:
        return jet

    high = 2.0
    jet = _jet_at(high, source, areas)
    high_excess = _excess_pressure(jet, receiver)
    if high_excess > -tolerance:
        return jet

    draw = 1.0  # the excess has a kink here, which no later bracket then holds
    last_excess = 0.0
    for _ in range(ORIFICE_ITERATIONS):
        jet = _jet_at(draw, source, areas)
        excess = _excess_pressure(jet, receiver)
        if abs(excess) < tolerance:
            break
        if excess * last_excess > 0:  # the same end moves again, so the other is given less weight
            low_excess /= 2
            high_excess /= 2
        if excess > 0:
            low = draw
            low_excess = excess
        else:
            high = draw
            high_excess = excess
        last_excess = excess
        draw = low + (high - low) * low_excess / (low_excess - high_excess)
    return jet


@inlined
def _gas_along(cells: np.ndarray, i: int, direction: int) -> Gas:
    """Return the variables of the cell i, with its velocity counted in the `direction`, which is 1 or -1."""
    rho, u, p, constant, capacity = _gas_in(cells, i + GHOSTS)
    return rho, direction * u, p, constant, capacity


@kernel
def _add_orifice(
    cells: np.ndarray, volumes: np.ndarray, orifice: np.void, time: float, rates: np.ndarray
) -> None:
    """Add what an orifice does to the `rates` of the cells beside it, which so far see a wall there."""
    throat = orifice["throat"]
    if time < orifice["opening_time"]:
        throat *= time / orifice["opening_time"]

    # The gas flows from the side that would press harder on a closed diaphragm.
    below = orifice["face"] - 1
    above = orifice["face"]
    _, from_below = _at_piston(_gas_along(cells, below, 1), cells[1, below + GHOSTS])
    _, from_above = _at_piston(_gas_along(cells, above, 1), -cells[1, above + GHOSTS])
    if from_below >= from_above:
        direction = 1
        first, second = below, above
        areas = (orifice["area_below"], throat, orifice["area_above"])
    else:
        direction = -1
        first, second = above, below
        areas = (orifice["area_above"], throat, orifice["area_below"])
    source = _gas_along(cells, first, direction)
    receiver = _gas_along(cells, second, direction)
    entry_area, _, exit_area = areas

    jet = _jet_between(source, receiver, areas)
    # With no jet, each side presses on the diaphragm by itself.
    exit_pressure = jet.exit_pressure if jet.mass > 0 else min(from_below, from_above)

    if 0 <= first < volumes.size:  # a vented end's room is no cell
        force = jet.mass * jet.entry_velocity + (jet.entry_pressure - source[2]) * entry_area
        rates[0, first] -= jet.mass / volumes[first]
        rates[1, first] -= direction * force / volumes[first]
        rates[2, first] -= jet.mass * jet.enthalpy / volumes[first]
        rates[3, first] -= jet.mass * source[3] / volumes[first]
    if 0 <= second < volumes.size:
        force = jet.mass * jet.exit_velocity + (exit_pressure - receiver[2]) * exit_area
        rates[0, second] += jet.mass / volumes[second]
        rates[1, second] += direction * force / volumes[second]
        rates[2, second] += jet.mass * jet.enthalpy / volumes[second]
        rates[3, second] += jet.mass * source[3] / volumes[second]
        rates[4, second] += jet.exit_velocity * exit_area * (source[4] - receiver[4]) / volumes[second]


@kernel
def _rates(
    cells: np.ndarray, time: float, pipe: Pipe, outside: np.ndarray, work: _Work, rates: np.ndarray
) -> float:
    """Fill in the conserved variables' change per second, without the wall's. Return the fastest wave."""
    lower, upper, flux, speeds = work
    _fill_ghosts(cells, outside)
    count = rates.shape[1]
    for k in range(VARIABLES):
        for i in range(1, count + 3):
            change = _half_slope(cells[k, i - 1], cells[k, i], cells[k, i + 1])
            lower[k, i] = cells[k, i] - change
            upper[k, i] = cells[k, i] + change
    for orifice in pipe.orifices:  # no slope may reach across one
        for i in (orifice["face"] + GHOSTS - 1, orifice["face"] + GHOSTS):
            for k in range(VARIABLES):
                lower[k, i] = cells[k, i]
                upper[k, i] = cells[k, i]
    _fluxes(lower, upper, pipe.faces, flux, speeds)

    faces = pipe.faces
    per_volume = 1 / pipe.volumes
    for k in range(VARIABLES):
        for i in range(count):
            rates[k, i] = (flux[k, i] - flux[k, i + 1]) * per_volume[i]
    for i in range(count):
        # Where the bore changes, the wall pushes on the gas.
        rates[1, i] += cells[2, i + GHOSTS] * (faces[i + 1] - faces[i]) * per_volume[i]
    for i in range(count):
        # A gas that is compressed keeps its capacity.
        rates[4, i] += cells[4, i + GHOSTS] * (flux[5, i + 1] - flux[5, i]) * per_volume[i]
    for orifice in pipe.orifices:
        _add_orifice(cells, pipe.volumes, orifice, time, rates)
    return speeds.max()


@kernel
def _to_primitive(conserved: np.ndarray, cells: np.ndarray) -> bool:
    """Fill in the cells, and return whether all densities and pressures are positive."""
    is_sound = True
    for i in range(conserved.shape[1]):
        rho = conserved[0, i]
        volume = 1 / rho
        u = conserved[1, i] * volume
        constant = conserved[3, i] * volume
        capacity = conserved[4, i]
        p = (conserved[2, i] - 0.5 * rho * u * u) / capacity
        cells[0, i + GHOSTS] = rho
        cells[1, i + GHOSTS] = u
        cells[2, i + GHOSTS] = p
        cells[3, i + GHOSTS] = constant
        cells[4, i + GHOSTS] = capacity
        is_sound &= (rho > 0) & (p > 0)
    return is_sound


@inlined
def _smooth_pipe(reynolds: float) -> tuple[float, float]:
    """Return Darcy's friction factor times the Reynolds number, and the Nusselt number.

    Turbulent flow has Petukhov's friction factor, and its heat loss follows by Colburn's analogy. Between
    laminar and turbulent flow, the two are blended linearly.
    """
    if reynolds <= LAST_LAMINAR:
        return 64.0, LAMINAR_NUSSELT
    drag = reynolds / (0.79 * math.log(reynolds) - 1.64) ** 2
    nusselt = drag / 8 * PRANDTL ** (1 / 3)
    turbulent = min(1.0, (reynolds - LAST_LAMINAR) / (FIRST_TURBULENT - LAST_LAMINAR))
    laminar = 1 - turbulent
    return laminar * 64 + turbulent * drag, laminar * LAMINAR_NUSSELT + turbulent * nusselt


@kernel
def _wall_rates(cells: np.ndarray, pipe: Pipe, rates: np.ndarray) -> None:
    """Fill in the change of momentum and of energy per second that the wall causes."""
    for i in range(rates.shape[1]):
        rho, u, p, constant, capacity = _gas_in(cells, i + GHOSTS)
        temperature = p / (rho * constant)
        diameter = pipe.diameters[i]
        root = math.sqrt(temperature / 300)
        viscosity = pipe.viscosity * root * math.sqrt(root)  # it grows as the temperature to the 3/4
        reynolds = rho * abs(u) * diameter / viscosity
        if math.isnan(pipe.darcy):
            drag, nusselt = _smooth_pipe(reynolds)
        else:
            drag = pipe.darcy * reynolds
            nusselt = drag / 8 * PRANDTL ** (1 / 3)
        diffusion = viscosity / diameter**2
        recovered_heat = 0.5 * PRANDTL ** (1 / 3) * u * u
        enthalpy = (capacity + 1) * constant * (temperature - pipe.wall_temperatures[i]) + recovered_heat
        rates[1, i] = -pipe.friction * 0.5 * drag * diffusion * u
        rates[2, i] = -pipe.heat_loss * (4 / PRANDTL) * nusselt * diffusion * enthalpy


@kernel
def _longest_step_for_wall(cells: np.ndarray, conserved: np.ndarray, wall: np.ndarray) -> float:
    """Thin gas in a narrow bore can lose all its motion and heat within one step of the waves."""
    step = np.inf
    for i in range(wall.shape[1]):
        if wall[1, i]:
            step = min(step, MOST_MOMENTUM_LOST * abs(conserved[1, i]) / (abs(wall[1, i]) + 1e-300))
        energy = MOST_ENERGY_LOST * cells[2, i + GHOSTS] * cells[4, i + GHOSTS]
        step = min(step, energy / (abs(wall[2, i]) + 1e-300))
    return step


@kernel
def _cool_fireball(cells: np.ndarray, conserved: np.ndarray, volumes: np.ndarray) -> None:
    """Move mass into the cells that are too hot, from the next cells outward that can spare it.

    Each cell keeps its energy and its velocity, and so nearly its pressure. This is what the conduction of
    heat would do, and it conserves the mass and the energy.
    """
    fastest_flow = 0.0
    highest_pressure = 0.0
    highest_density = 0.0
    for i in range(GHOSTS, GHOSTS + volumes.size):
        highest_density = max(highest_density, cells[0, i])
        fastest_flow = max(fastest_flow, abs(cells[1, i]))
        highest_pressure = max(highest_pressure, cells[2, i])
    gamma = 1 + 1 / cells[4, GHOSTS]
    behind_shock = fastest_flow + math.sqrt(gamma * highest_pressure / highest_density)
    hottest = (FIREBALL_SOUND * behind_shock) ** 2 / gamma  # as p / rho, which is R T
    hottest = max(hottest, cells[3, GHOSTS] * FIREBALL_TEMPERATURE)

    gains = np.empty(volumes.size)
    owed = 0.0
    settled = 0  # so many cells from the centre on have found all the mass that they lack
    for i in range(volumes.size):
        lacking = (cells[2, i + GHOSTS] / hottest - cells[0, i + GHOSTS]) * volumes[i]
        gains[i] = max(lacking, -owed)
        owed += gains[i]
        if owed == 0 and gains[i] < 0:
            settled = i + 1

    for i in range(settled):
        growth = 1 + gains[i] / (conserved[0, i] * volumes[i])
        for k in (0, 1, 3):
            conserved[k, i] *= growth
    if settled:
        _to_primitive(conserved, cells)


@kernel
def _advance(
    state: np.ndarray, pipe: Pipe, start: float, duration: float, watched: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """Advance the state in place.

    Returns the time that is left, which is 0 unless the solver failed; the times of the start and of each
    step's end; and the watched cells at those times, with the shape (time, variable, cell).
    """
    count = state.shape[1]
    _to_inner_variables(state)
    outside = pipe.outside.T.copy()
    _to_inner_variables(outside)
    rho, u, p, constant, capacity = state[0], state[1], state[2], state[3], state[4]
    conserved = np.stack((rho, rho * u, p * capacity + 0.5 * rho * u * u, rho * constant, capacity))
    cells = np.zeros((VARIABLES, count + 2 * GHOSTS))
    _copy_cells(state, 0, cells, GHOSTS)
    watched = watched + GHOSTS

    work = _Work(cells.copy(), cells.copy(), np.empty((VARIABLES + 1, count + 1)), np.empty(count + 1))
    rates = np.empty_like(conserved)
    wall = np.zeros_like(conserved)
    trial = np.empty_like(conserved)

    time_left = duration
    times = [0.0]
    notes = [cells[:, watched]]
    while time_left > 0:
        if pipe.has_fireball:
            _cool_fireball(cells, conserved, pipe.volumes)
        time = start + times[-1]
        step = COURANT * pipe.reach / _rates(cells, time, pipe, outside, work, rates)
        if pipe.friction or pipe.heat_loss:
            _wall_rates(cells, pipe, wall)
            step = min(step, _longest_step_for_wall(cells, conserved, wall))
        if len(times) > FIRST_STEPS and step * MOST_STEPS < duration:
            break
        step = min(step, time_left)
        for k in range(VARIABLES):
            for i in range(count):
                trial[k, i] = conserved[k, i] + step * (rates[k, i] + wall[k, i])
        if not _to_primitive(trial, cells):
            break
        _rates(cells, time + step, pipe, outside, work, rates)
        for k in range(VARIABLES):
            for i in range(count):
                conserved[k, i] = 0.5 * (conserved[k, i] + trial[k, i] + step * (rates[k, i] + wall[k, i]))
        if not _to_primitive(conserved, cells):
            break
        time_left -= step
        times.append(duration - time_left)
        notes.append(cells[:, watched])

    _copy_cells(cells, GHOSTS, state, 0)
    _to_outer_variables(state)
    watched_values = np.empty((len(notes), VARIABLES, watched.size))
    for index, note in enumerate(notes):
        _copy_cells(note, 0, watched_values[index], 0)
        _to_outer_variables(watched_values[index])
    return time_left, np.array(times), watched_values


@kernel
def _copy_cells(source: np.ndarray, source_start: int, target: np.ndarray, target_start: int) -> None:
    """Copy as many cells as the smaller array has. numba takes seconds to compile a copy by slices."""
    for k in range(VARIABLES):
        for i in range(min(source.shape[1], target.shape[1])):
            target[k, target_start + i] = source[k, source_start + i]
