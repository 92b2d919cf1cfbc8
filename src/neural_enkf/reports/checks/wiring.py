"""Find the gross faults of a record: a wrong unit or sign, swapped channels, and clipping.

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
MISCALIBRATED = 1.5  # a gain that is off by more than this factor is no matter of calibration
NO_GAIN = 0.05
UNEXPLAINED = 1.5  # times its noise: the least mean error of a sensor that is worth a closer look
MENDED = 0.35  # a swap or a gain mends a sensor if it leaves less than this share of its mean error
LEAST_NOISE = 0.1  # sigmas
MOST_SUSPECTS = 24  # sensors that get that look
MOST_TIMES = 400  # at which they are compared


def wiring_faults(evidence: Evidence) -> tuple[list[Finding], set[int]]:
    """Return the findings, and the indices of the sensors that they name."""
    sensors = np.flatnonzero(evidence.present.sum(axis=1) >= FEWEST_READINGS).tolist()
    findings = []
    faulty: set[int] = set()
    for find in (_wrong_units, _swapped, _gross_gains, _clipped):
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


class Thinned:
    """Some sensors' readings at a few hundred times, beside the fitted model and each member of the prior."""

    def __init__(self, evidence: Evidence, sensors: list[int]) -> None:
        times = slice(None, None, 1 + evidence.times.size // MOST_TIMES)
        runs = np.concatenate([evidence.plain_mean[None, :, times], _prior(evidence)[..., times]])
        self.runs = runs[np.isfinite(runs[:, sensors]).all(axis=(1, 2))]
        self.readings = evidence.readings[:, times]
        self.noise = evidence.sigma[:, times] * np.maximum(evidence.noise_ratios, 1)[:, None]
        self.least_errors = {
            sensor: self.errors(sensor, self.runs[:, sensor]).min(initial=np.inf) for sensor in sensors
        }
        self.unexplained = [sensor for sensor in sensors if UNEXPLAINED < self.least_errors[sensor] < np.inf]

    def errors(self, sensor: int, values: np.ndarray) -> np.ndarray:
        """Return the mean error of each run's `values` (run, time) at a sensor, over its noise."""
        return mean_of(np.abs((self.readings[sensor] - values) / self.noise[sensor]).T)

    def lines(self, sensor: int) -> tuple[np.ndarray, np.ndarray]:
        """Fit a gain and a zero to each run, and return the gains and the fitted values (run, time).

        Both are NaN for a run that hardly moves at this sensor.
        """
        readings = self.readings[sensor]
        runs = np.where(np.isnan(readings), np.nan, self.runs[:, sensor]).T
        changes = runs - mean_of(runs)
        variances = mean_of(changes**2)
        variances[variances <= mean_of(self.noise[sensor] ** 2)] = np.nan
        gains = mean_of(changes * readings[:, None]) / variances
        return gains, (mean_of(readings) + gains * changes).T


def _swapped(evidence: Evidence, sensors: list[int]) -> Found:
    """Look for two sensors, each of which is far nearer to one run's values at the other's place."""
    thinned = Thinned(evidence, sensors)
    found = []
    for pair in combinations(thinned.unexplained[:MOST_SUSPECTS], 2):
        if len(set(evidence.variables[list(pair)])) > 1:
            continue
        shares = [
            thinned.errors(sensor, thinned.runs[:, place]) / thinned.least_errors[sensor]
            for sensor, place in (pair, pair[::-1])
        ]
        if np.max(shares, axis=0).min() < MENDED:
            first, second = evidence.names[list(pair)]
            headline = f"The sensor {first} and the sensor {second} seem to be swapped."
            detail = "Each reads what the model has at the other's place. Check the cables."
            found.append((list(pair), headline, detail))
    return found


def _gross_gains(evidence: Evidence, sensors: list[int]) -> Found:
    """Look for a sensor whose change is that of one run, times a negative or a large factor."""
    thinned = Thinned(evidence, sensors)
    found = []
    for sensor in thinned.unexplained[:MOST_SUSPECTS]:
        gains, lines = thinned.lines(sensor)
        errors = np.nan_to_num(thinned.errors(sensor, lines), nan=np.inf)
        run = int(errors.argmin())
        level = np.full_like(lines[:1], np.nanmedian(thinned.readings[sensor]))
        error_of_no_flow = thinned.errors(sensor, level)[0]
        if not errors[run] < MENDED * min(thinned.least_errors[sensor], error_of_no_flow):
            continue
        # That run may be too strong or too weak, which the other sensors show.
        others = np.array(
            [thinned.lines(other)[0][run] for other in sensors[:MOST_SUSPECTS] if other != sensor]
        )
        others = others[(others > 1 / WRONG_UNIT) & (others < WRONG_UNIT)]
        gain = gains[run] / (np.median(others) if others.size else 1)
        if not 1 / WRONG_UNIT < gain < WRONG_UNIT:
            symptom, advice = gain_words(gain, is_of_change=True)
            headline = f"The sensor {evidence.names[sensor]} disagrees with the model: it {symptom}."
            found.append(([sensor], headline, advice))
    return found


def gain_words(gain: float, is_of_change: bool) -> tuple[str, str]:
    """Return the symptom and the advice for a gain on the flow's value, or on its change since the start."""
    what = "the flow's change" if is_of_change else "the flow's value"
    if gain < -NO_GAIN:
        return (
            f"has the wrong sign, with a gain of {gain:.2g}",
            "Its channel is inverted: change the sign of its readings.",
        )
    if abs(gain) < NO_GAIN:
        return f"shows next to nothing of {what}", "Check that it is connected, and its unit and sensitivity."
    symptom = f"has a gain of {gain:.3g} on {what}"
    if not 1 / MISCALIBRATED < gain < MISCALIBRATED:
        return symptom, "Check its unit, its sensitivity, and the factor of its probe."
    also = ", with a zero_std" if is_of_change else ""
    return symptom, f"Correct its sensitivity, or declare a gain_std of {abs(gain - 1):.2g}{also}."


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
            if np.sum(repeats & at_limit[1:]) < FEWEST_CLIPPED - 1 or np.sum(~at_limit) < FEWEST_READINGS:
                continue
            # Readings with coarse steps, or with no noise, stand still without a limit.
            has_steps = repeats[~at_limit[1:]].mean() > RARE_REPEATS
            has_noise = np.median(np.abs(np.diff((readings / sigma)[~at_limit], 2))) > LEAST_NOISE
            members = np.concatenate(
                [evidence.plain[:, sensor, present], _prior(evidence)[:, sensor, present]]
            )
            goes_further = (side * (members - limit) > sigma)[
                :, at_limit
            ].any()  # unless the limit is declared
            if has_noise and goes_further and not has_steps:
                words = quantity(limit, evidence.units[sensor], ".4g")
                headline = f"The sensor {evidence.names[sensor]} is clipped at {words}."
                detail = f"{at_limit.sum():,} readings stand there. Declare that as its {column}."
                found.append(([sensor], headline, detail))
    return found
