"""Score the readings that the members had not used: each withheld sensor by itself, and then the rest."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import bdtr

from neural_enkf.reports.checks.events import FEWEST_READINGS, Event, eventful_readings, events_at
from neural_enkf.reports.checks.evidence import Evidence, rms
from neural_enkf.reports.checks.finding import WORST_FIRST, Finding, Grade
from neural_enkf.reports.wording import listed, quantity
from neural_enkf.runs.metrics import BAND

Kind = Literal["withheld", "later", "forecast", "used"]

BETTER = 0.8  # a run is better if its error is below this share of the baseline's
WORSE = 1.1  # and worse if its error is above this share, beyond chance
NOMINAL_COVERAGE = 0.9
LEAST_COVERAGE = 0.7  # a band that holds a smaller share of the readings is too narrow
LEAST_EVENTFUL_COVERAGE = 0.5  # so is one that holds less than this while something happens
CHANCE = 0.02  # a rarer lack of coverage is no accident
FAR_OUTSIDE = 4  # a band is too narrow, however few the readings, if most errors are so many times too large
TOO_NARROW = 2.0  # a band is in doubt if the RMS error is more than this many times what it allows for
TOO_WIDE = 0.3  # a band is too wide if the error is less than this share of what it allows for
MOST_LINES = 12  # of a verdict, for single tests
MOST_EVENTS = 4  # in one line


@dataclass(frozen=True)
class Holdout:
    """The scores of one group of readings.

    Attributes:
        kind: Why they are a test. Readings that were "used" are none.
        subject: The name of their sensor, or of their variable.
        place: Words for them, such as "the withheld sensor CH2".
        normalised_errors: Each one's error, over what the spread and the sigma allow for.
        is_eventful: Marks those at which something happens.
        error: The RMS error of the members' mean, in sigmas.
        baseline_error: The same without assimilation, or NaN if that is not known.
        spread: The members' RMS spread, in sigmas.
        error_in_unit: The RMS error in the readings' unit, as words.
        events: The peaks and arrivals among them, with the worst first.
    """

    kind: Kind
    subject: str
    place: str
    normalised_errors: np.ndarray
    is_eventful: np.ndarray
    error: float
    baseline_error: float
    spread: float
    error_in_unit: str
    events: list[Event]

    @property
    def count(self) -> int:
        return self.normalised_errors.size

    @property
    def is_inside(self) -> np.ndarray:
        """Marks the readings that the 90% band holds."""
        return self.normalised_errors <= BAND

    @property
    def is_better(self) -> bool:
        return self.error < BETTER * self.baseline_error

    @property
    def is_worse(self) -> bool:
        """Whether the error is above the baseline's, by more than the noise of so few readings explains."""
        return self.error > WORSE * self.baseline_error + 3 / np.sqrt(self.count)

    @property
    def is_narrow(self) -> bool:
        """Whether the band has failed."""
        return (
            _holds_too_few(self.is_inside, LEAST_COVERAGE)
            or _holds_too_few(self.is_inside[self.is_eventful], LEAST_EVENTFUL_COVERAGE)
            or bool(np.median(self.normalised_errors) > FAR_OUTSIDE)
            or any(event.is_missed for event in self.events)
        )

    @property
    def is_doubtful(self) -> bool:
        """Whether the band misses some readings by far, or too many while something happens."""
        has_large_errors = rms(self.normalised_errors) > TOO_NARROW
        return has_large_errors or _holds_too_few(self.is_inside[self.is_eventful], LEAST_COVERAGE)

    @property
    def is_wide(self) -> bool:
        """Whether the band is needlessly wide. Below the noise, small errors say more of the sigma."""
        return rms(self.normalised_errors) < TOO_WIDE and self.spread > 1

    @property
    def coverage_words(self) -> str:
        """Words such as "91% of 480 readings, and 88% of those at which something happens"."""
        words = f"{self.is_inside.mean():.0%} of {self.count:,} reading{'s' if self.count > 1 else ''}"
        if FEWEST_READINGS <= self.is_eventful.sum() < self.count:
            words += (
                f", and {self.is_inside[self.is_eventful].mean():.0%} of those at which something happens"
            )
        return words


def _holds_too_few(is_inside: np.ndarray, least_share: float) -> bool:
    """Return whether the band holds less than this share of some readings, beyond chance."""
    inside = int(is_inside.sum())
    return inside < least_share * is_inside.size and bdtr(inside, is_inside.size, NOMINAL_COVERAGE) < CHANCE


def holdouts_of(evidence: Evidence, time_unit: str) -> list[Holdout]:
    """Score each withheld sensor, and then each variable's other unused readings.

    Each variable has tests of its own, so that many good readings do not hide another field's bad ones.
    Withheld sensors with few readings are also tested together. Where the used readings were not forecast,
    their fit is scored as well.
    """
    groups: list[tuple[Kind, str, str, np.ndarray]] = []
    withheld = evidence.present & evidence.is_withheld[:, None] & ~evidence.is_later
    counts = withheld.sum(axis=1)
    for sensor in np.flatnonzero(counts):
        name = str(evidence.names[sensor])
        is_own = np.arange(counts.size)[:, None] == sensor
        groups.append(("withheld", name, f"the withheld sensor {name}", withheld & is_own))

    for variable in dict.fromkeys(evidence.variables):
        of_variable = evidence.present & (evidence.variables == variable)[:, None]
        sparse = of_variable & withheld & (counts < FEWEST_READINGS)[:, None]
        if sparse.any(axis=1).sum() > 1:
            groups.append(("withheld", variable, f"the withheld sensors of {variable} together", sparse))
        later = of_variable & evidence.is_later
        groups.append(("later", variable, f"the readings of {variable} after the last analysis", later))
        forecast = of_variable & evidence.used & evidence.is_forecast
        groups.append(("forecast", variable, f"the used sensors of {variable}, a cycle ahead", forecast))
        if not forecast.any():
            groups.append(("used", variable, f"the used readings of {variable}", of_variable & evidence.used))

    eventful = eventful_readings(evidence)
    return [_scored(evidence, eventful, time_unit, *group) for group in groups if group[-1].any()]


def _scored(
    evidence: Evidence,
    eventful: np.ndarray,
    time_unit: str,
    kind: Kind,
    subject: str,
    place: str,
    chosen: np.ndarray,
) -> Holdout:
    sensors = np.flatnonzero(chosen.any(axis=1)).tolist()
    events = []
    if kind in ("withheld", "later"):
        for sensor in sensors:
            opening = "Its" if kind == "withheld" else f"At {evidence.names[sensor]}, the"
            for event in events_at(evidence, sensor, chosen[sensor], time_unit):
                events.append(event._replace(sentence=f"{opening} {event.sentence}"))
    if kind == "later":
        events.sort(key=lambda event: (not event.is_missed, -event.normalised_error))

    readings = evidence.readings[chosen]
    sigma = evidence.sigma[chosen]
    errors = readings - evidence.mean[chosen]
    baseline_errors = readings - evidence.unassimilated_mean[chosen]
    is_compared = ~np.isnan(baseline_errors) | np.isnan(baseline_errors).all()  # a baseline may have stopped
    return Holdout(
        kind=kind,
        subject=str(subject),
        place=place,
        normalised_errors=evidence.normalised_errors[chosen],
        is_eventful=eventful[chosen],
        error=rms((errors / sigma)[is_compared]),
        baseline_error=rms(baseline_errors / sigma),
        spread=rms(evidence.spread[chosen] / sigma),
        error_in_unit=quantity(rms(errors), evidence.units[sensors[0]]),
        events=events,
    )


def check_holdouts(holdouts: list[Holdout]) -> list[Finding]:
    """Give the numbers of each withheld sensor and of the later readings. Of many, the best share a line."""
    findings = [_finding(holdout) for holdout in holdouts if holdout.kind in ("withheld", "later")]
    if len(findings) <= MOST_LINES:
        return findings
    findings.sort(key=lambda finding: WORST_FIRST.index(finding.grade))
    shown = findings[: MOST_LINES - 1]
    for grade, outcome in (("bad", "fail"), ("open", "leave a doubt"), ("good", "pass")):
        rest = [finding for finding in findings[MOST_LINES - 1 :] if finding.grade == grade]
        if rest:
            subjects = [finding.subject for finding in rest]
            headline = f"The tests at {listed(subjects)} {outcome}."
            shown.append(Finding(rest[0].grade, headline, "", "withheld", ", ".join(subjects)))
    return shown


def _finding(holdout: Holdout) -> Finding:
    grade: Grade = "good"
    if holdout.is_narrow or holdout.is_worse:
        grade = "bad"
    elif holdout.is_doubtful:
        grade = "open"
    headline = f"At {holdout.place}, the error is {holdout.error_in_unit}."
    size = f"That is {holdout.error:.3g} sigmas in RMS"
    if not np.isnan(holdout.baseline_error):
        size += f", against {holdout.baseline_error:.3g} without assimilation"
    sentences = [f"{size}.", f"The 90% band holds {holdout.coverage_words}."]
    sentences += [event.sentence for event in holdout.events[:MOST_EVENTS]]
    return Finding(grade, headline, " ".join(sentences), holdout.kind, holdout.subject)
