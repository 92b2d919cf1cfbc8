"""What an analysis decided and did, in a few lines."""

from dataclasses import dataclass, field

MOST_SPREADS = 12


def _percent(share: float) -> str:
    return f"{round(share, 4) + 0:+.2%}"


@dataclass
class Summary:
    method: str
    axes: dict[str, str]  # the table's column -> the ensemble's coordinate
    time: str | None
    solids: int
    positive: list[str]
    never_negative: list[str]
    positive_by_rule: bool
    skipped: list[str]  # members
    counts: dict[str, int]  # of the observations, by verdict
    not_analysed: list[str]
    oriented: list[str]
    kept: list[str] = field(default_factory=list)  # laws that all members obey
    totals: dict[str, tuple[float, float]] = field(default_factory=dict)  # their mean and largest change
    spread: dict[str, tuple[float, float]] = field(default_factory=dict)  # before and after
    misfit: tuple[float, float] | None = None  # in sigmas
    radius: float | None = None
    worst_fit: str | None = None

    def __str__(self) -> str:
        rule = " (chosen as the variables above zero everywhere in every member)" * self.positive_by_rule
        counts = self.counts
        lines = {
            "method": self.method,
            "axes": ", ".join(
                f"{axis} is {name}"
                for axis, name in self.axes.items()
                if set(self.axes.items()) - {(a, a) for a in "xyz"}
            ),
            "time": self.time,
            "solid cells": self.solids and f"{self.solids:,}",
            "members left out": ", ".join(self.skipped),
            "positive": (", ".join(self.positive) or "none") + rule,
            "never negative": ", ".join(self.never_negative),
            "kept, as in all members": "; ".join(self.kept),
            "with a direction at each node, so following the other fields": ", ".join(self.oriented),
            "observations": f"{counts['used']} used, {counts['missing']} missing, {counts['suspect']} suspect"
            + f" ({counts['left out']} of them left out)" * bool(counts["left out"])
            + f", {counts['repeated']} repeated" * bool(counts["repeated"]),
            "misfit": self.misfit
            and "{:.3g} before, {:.3g} after (RMS of the mean, in sigmas)".format(*self.misfit),
            "localised within": self.radius and f"{self.radius:.3g}",
            **{
                f"spread of {name}": f"{old:.3g} before, {new:.3g} after"
                for name, (old, new) in list(self.spread.items())[:MOST_SPREADS]
            },
            "change of the totals": ", ".join(
                f"{name} {_percent(mean)} ({_percent(largest)} in one member)"
                for name, (mean, largest) in self.totals.items()
            ),
            "also analysed": ", ".join(list(self.spread)[MOST_SPREADS:]),
            "not analysed": ", ".join(self.not_analysed),
            "worst fit": self.worst_fit,
        }
        return "\n".join(f"{title}: {text}" for title, text in lines.items() if text)
