"""What an analysis decided and did, in a few lines, and the figures that those give."""

from dataclasses import dataclass, field

import numpy as np

from neural_enkf.ensembles.datasets.shared import volume_guesses
from neural_enkf.ensembles.problem import Problem
from neural_enkf.ensembles.streaming.arrays import column_map

MOST_SPREADS = 12  # lines; any further variables are only named


@dataclass
class Summary:
    """What is printed after an analysis.

    Attributes:
        method: The method's name.
        axes: By the table's column, the ensemble's coordinate.
        time: The time of the readings and of the forecast, in words.
        solids: The number of solid cells.
        positive: The fields that stay above zero.
        never_negative: Those that may reach zero.
        positive_by_rule: Whether these signs were guessed, and not named by the user.
        skipped: The names of the members that were left out.
        counts: The numbers of observations that were used, missing, suspect, left out and repeated.
        not_analysed: The variables that differ between the members, and pass through.
        oriented: The fields with a direction of their own at each node.
        kept: The laws that all members obey, and that the analysis keeps.
        totals: By field, the relative change of its total in all members, and the largest in one.
        spread: By field or parameter, the members' standard deviation before and after.
        misfit: The mean's RMS error at the sensors before and after, in sigmas.
        radius: That of the localisation, if there was one.
        worst_fit: The member that its network fitted worst, in words.
    """

    method: str
    axes: dict[str, str]
    time: str | None
    solids: int
    positive: list[str]
    never_negative: list[str]
    positive_by_rule: bool
    skipped: list[str]
    counts: dict[str, int]
    not_analysed: list[str]
    oriented: list[str]
    kept: list[str] = field(default_factory=list)
    totals: dict[str, tuple[float, float]] = field(default_factory=dict)
    spread: dict[str, tuple[float, float]] = field(default_factory=dict)
    misfit: tuple[float, float] | None = None
    radius: float | None = None
    worst_fit: str | None = None

    def __str__(self) -> str:
        """Return a line for each thing that there is something to say about."""
        lines = {
            "method": self.method,
            "axes": self._axes_text(),
            "time": self.time,
            "solid cells": f"{self.solids:,}" if self.solids else None,
            "members left out": ", ".join(self.skipped),
            "positive": self._positive_text(),
            "never negative": ", ".join(self.never_negative),
            "kept, as in all members": "; ".join(self.kept),
            "with a direction at each node, so following the other fields": ", ".join(self.oriented),
            "observations": self._observations_text(),
        }
        if self.misfit:
            before, after = self.misfit
            lines["misfit"] = f"{before:.3g} before, {after:.3g} after (RMS of the mean, in sigmas)"
        if self.radius:
            lines["localised within"] = f"{self.radius:.3g}"
        names = list(self.spread)
        for name in names[:MOST_SPREADS]:
            before, after = self.spread[name]
            lines[f"spread of {name}"] = f"{before:.3g} before, {after:.3g} after"
        lines["change of the totals"] = ", ".join(
            f"{name} {_percent(mean)} ({_percent(largest)} in one member)"
            for name, (mean, largest) in self.totals.items()
        )
        lines["also analysed"] = ", ".join(names[MOST_SPREADS:])
        lines["not analysed"] = ", ".join(self.not_analysed)
        lines["worst fit"] = self.worst_fit
        return "\n".join(f"{title}: {text}" for title, text in lines.items() if text)

    def _axes_text(self) -> str | None:
        if all(axis == name and axis in ("x", "y", "z") for axis, name in self.axes.items()):
            return None
        return ", ".join(f"{axis} is {name}" for axis, name in self.axes.items())

    def _positive_text(self) -> str:
        text = ", ".join(self.positive) or "none"
        if self.positive_by_rule:
            text += " (chosen as the variables above zero everywhere in every member)"
        return text

    def _observations_text(self) -> str:
        counts = self.counts
        text = f"{counts['used']} used, {counts['missing']} missing, {counts['suspect']} suspect"
        if counts["left out"]:
            text += f" ({counts['left out']} of them left out)"
        if counts["repeated"]:
            text += f", {counts['repeated']} repeated"
        return text


def _percent(share: float) -> str:
    return f"{share:+z.2%}"  # z shows a rounded -0.00% as +0.00%


def spread_of(values: np.ndarray, threads: int = 1) -> float:
    """Return the members' standard deviation in values (member, point), as an RMS over the points."""

    def sum_of_squares(points: slice) -> float:
        differences = values[:, points] - values[0, points]
        differences -= differences.mean(axis=0)
        return float(np.einsum("mp,mp", differences, differences, dtype=float))

    degrees_of_freedom = values.size - values[0].size
    return float(np.sqrt(sum(column_map(sum_of_squares, values, threads)) / degrees_of_freedom))


def changes_of_totals(problem: Problem, analysis: np.ndarray) -> dict[str, tuple[float, float]]:
    """Return how far an analysis (member, variable, point) moved the total of each never negative field.

    Each has two shares: the change in all members together, and the largest change in one.
    """
    state = problem.state
    if problem.declared or analysis is state.values:
        return {}
    changes = {}
    volumes_by_site = {}
    for index in np.flatnonzero(state.varies & problem.bounds.never_negative):
        summed = state.fields[index]
        if summed.form and not summed.form.is_depth:
            continue
        site = summed.site
        if site not in volumes_by_site:
            volumes_by_site[site] = next(volume_guesses(site, problem.shared(site)))
        point_volumes = volumes_by_site[site][state.links[index].sources]
        before = np.array([member @ point_volumes for member in state.values[:, index]])
        after = np.array([member @ point_volumes for member in analysis[:, index]])
        if before.min() > 0:
            name = f"{summed.name} above its bed" if summed.form else summed.name
            overall = after.sum() / before.sum() - 1
            largest = max(after / before - 1, key=abs)
            changes[name] = float(overall), float(largest)
    return changes
