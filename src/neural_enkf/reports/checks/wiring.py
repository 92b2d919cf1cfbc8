"""Find the faults of a record that show whatever the fit: clipping, a wrong unit, and swapped channels.

Such a fault may wreck the fit. So the readings are compared with the members of the prior too.
"""

from itertools import combinations

import numpy as np

from neural_enkf.reports.checks.evidence import Evidence, mean_of, spread_of
from neural_enkf.reports.checks.finding import Finding
from neural_enkf.reports.wording import listed, quantity
from neural_enkf.support.units import STANDARD_AMBIENT, conversion

FEWEST_READINGS = 8  # of a sensor
FEWEST_CLIPPED = 3  # readings at the limit, each with another beside it
RARE_REPEATS = 0.25  # a sensor whose other readings repeat more often has coarse steps
CLEAR = 5  # times what the noise and the spread allow for
LIKE = 0.2  # two levels are alike if they differ by less than this share
WRONG_UNIT = 3  # the least factor between two units
SWAP_GAIN = 0.35  # two channels are swapped if that leaves less than this share of each one's mean error
MOST_SWAPPED = 24  # sensors, among which a swap is looked for
MOST_TIMES = 400  # at which it is looked for


def wiring_faults(evidence: Evidence) -> tuple[list[Finding], set[int]]:
    """Return the findings, and the indices of the sensors that they name."""
    sensors = np.flatnonzero(evidence.present.sum(axis=1) >= FEWEST_READINGS).tolist()
    findings = []
    faulty: set[int] = set()
    for find in (_wrong_units, _swapped, _clipped):
        for named, headline, detail in find(evidence, [sensor for sensor in sensors if sensor not in faulty]):
            findings.append(Finding("bad", headline, detail, "sensor", ", ".join(evidence.names[named])))
            faulty.update(named)
    return findings, faulty


Found = list[tuple[list[int], str, str]]  # the sensors, the headline and the detail of each fault


def _prior(evidence: Evidence) -> np.ndarray:
    return evidence.plain if evidence.unassimilated is None else evidence.unassimilated


def _wrong_units(evidence: Evidence, sensors: list[int]) -> Found:
    """Compare each sensor's first readings, and the range of all, with those of the prior's members."""
    alike: dict[tuple[str, str], list[int]] = {}
    for sensor in sensors:
        present = evidence.present[sensor]
        readings = evidence.readings[sensor, present]
        members = _prior(evidence)[:, sensor, present]
        first = float(np.median(readings[:3]))
        expected = float(mean_of(members[:, 0]))
        allowed = np.hypot(spread_of(members[:, 0]), evidence.sigma[sensor, present][0])
        if abs(first - expected) > CLEAR * allowed:
            members_range = float(np.nanmedian(np.ptp(members, axis=1)))
            cause = _cause(evidence, sensor, first, expected, np.ptp(readings), members_range)
            if cause:
                alike.setdefault(cause, []).append(sensor)
    return [
        (named, f"{_the_sensors(evidence, named)} {symptom}.", advice)
        for (symptom, advice), named in alike.items()
    ]


def _cause(
    evidence: Evidence, sensor: int, first: float, expected: float, own_range: float, members_range: float
) -> tuple[str, str] | None:
    """Return the symptom and the advice for a sensor that starts at `first`, if its unit explains that."""
    if first * expected > 0 and own_range > 0 and members_range > 0:
        factor = first / expected
        is_factor = abs(np.log(own_range / members_range / factor)) < np.log(WRONG_UNIT) / 2
        if is_factor and abs(np.log(factor)) > np.log(WRONG_UNIT):
            symptom = f"about {float(f'{factor:.1g}'):g} times what the model has, as if in another unit"
            return symptom, "Check the unit and the sensitivity in the list of sensors."

    unit = evidence.units[sensor]
    to_pascals = conversion(unit, "Pa") if unit else None
    if not to_pascals and (unit or not evidence.variables[sensor].lower().startswith("p")):
        return None
    if abs(first) < LIKE * abs(expected):
        symptom = (
            f"0 at first, where the model has {quantity(expected, unit, '.2g')}, as a gauge pressure does"
        )
        return symptom, "Declare a gauge unit such as barg, with the ambient pressure if that is not 1 atm."
    if to_pascals and abs((first - expected) * to_pascals[0] / STANDARD_AMBIENT - 1) < LIKE / 2:
        symptom = (
            "an atmosphere too much from the start, as an absolute pressure does that is taken for gauge"
        )
        return symptom, "Declare an absolute unit such as bar."
    return None


def _the_sensors(evidence: Evidence, sensors: list[int]) -> str:
    names = listed(evidence.names[sensors])
    return f"The sensor {names} reads" if len(sensors) == 1 else f"The sensors {names} read"


def _swapped(evidence: Evidence, sensors: list[int]) -> Found:
    """Look for two sensors, each of which is far nearer to one member's values at the other's place."""
    if len(sensors) > MOST_SWAPPED:
        return []
    times = slice(None, None, -(-evidence.times.size // MOST_TIMES))
    runs = np.concatenate([_prior(evidence)[..., times], evidence.plain_mean[None, :, times]])
    runs = runs[np.isfinite(runs[:, sensors]).all(axis=(1, 2))]
    readings = evidence.readings[:, times]
    noise = evidence.sigma[:, times] * np.maximum(evidence.noise_ratios, 1)[:, None]

    def errors(sensor: int, place: int) -> np.ndarray:
        return mean_of(np.abs((readings[sensor] - runs[:, place]) / noise[sensor]).T)

    found = []
    least = {sensor: errors(sensor, sensor).min(initial=np.inf) for sensor in sensors}
    for first, second in combinations([sensor for sensor in sensors if least[sensor] > 1 / SWAP_GAIN / 2], 2):
        if evidence.variables[first] != evidence.variables[second]:
            continue
        shares = np.maximum(errors(first, second) / least[first], errors(second, first) / least[second])
        if shares.min(initial=np.inf) < SWAP_GAIN:
            headline = f"The sensor {evidence.names[first]} and the sensor {evidence.names[second]} seem to be swapped."
            detail = "Each reads what the model has at the other's place. Check the cables, and the list of sensors."
            found.append(([first, second], headline, detail))
    return found


def _clipped(evidence: Evidence, sensors: list[int]) -> Found:
    """Look for readings that stand still at the record's highest or lowest value, where the model goes on."""
    found = []
    for sensor in sensors:
        present = evidence.present[sensor]
        readings = evidence.readings[sensor, present]
        sigma = evidence.sigma[sensor, present]
        repeats = np.abs(np.diff(readings)) < 1e-3 * sigma[1:]
        for side, column in ((1, "saturation_high"), (-1, "saturation_low")):
            limit = side * (side * readings).max()
            at_limit = np.abs(readings - limit) < 1e-3 * sigma
            is_flat = np.sum(repeats & at_limit[1:]) >= FEWEST_CLIPPED - 1
            if (
                not is_flat
                or at_limit.all()
                or repeats[~at_limit[1:]].sum() > RARE_REPEATS * np.sum(~at_limit)
            ):
                continue
            beyond = side * (evidence.plain_mean[sensor, present] - limit) / sigma
            if beyond[at_limit].max() > 1:  # a declared limit holds the model too
                words = quantity(limit, evidence.units[sensor], ".4g")
                headline = f"The sensor {evidence.names[sensor]} is clipped at {words}."
                detail = f"{at_limit.sum():,} readings stand there, where the model goes further. Declare that as its {column}."
                found.append(([sensor], headline, detail))
    return found
