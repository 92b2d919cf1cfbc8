"""What an analysis did, in a few lines."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Summary:
    method: str
    axes: dict[str, str]  # the table's column -> the ensemble's coordinate
    positive: list[str]
    positive_by_rule: bool
    used: int
    missing: int
    suspect: int
    left_out: int
    misfit: tuple[float, float] | None  # before and after, in sigmas
    spread: dict[str, tuple[float, float]]
    worst_fit: str | None

    def __str__(self) -> str:
        rule = (
            " (chosen as the variables above zero everywhere in every member)"
            if self.positive_by_rule
            else ""
        )
        lines = [
            f"method: {self.method}",
            f"positive: {', '.join(self.positive) or 'none'}{rule}",
            f"observations: {self.used} used, {self.missing} missing, {self.suspect} suspect"
            + (f" ({self.left_out} of them left out)" if self.left_out else ""),
        ]
        if any(axis != name for axis, name in self.axes.items()):
            lines.insert(1, "axes: " + ", ".join(f"{axis} is {name}" for axis, name in self.axes.items()))
        if self.misfit:
            lines.append(
                "misfit: {:.3g} before, {:.3g} after (RMS of the mean, in sigmas)".format(*self.misfit)
            )
        lines += [
            f"spread of {name}: {old:.3g} before, {new:.3g} after" for name, (old, new) in self.spread.items()
        ]
        if self.worst_fit:
            lines.append(f"worst fit: {self.worst_fit}")
        return "\n".join(lines)
