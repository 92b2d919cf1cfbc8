"""Which members failed: those with holes, with infinite values, or at another time."""

from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from neural_enkf.ensembles.datasets.fields import Field
from neural_enkf.ensembles.datasets.times import TimeStamp, tolerance
from neural_enkf.ensembles.formats.conventions import MEMBER_NAMES, member_dimension
from neural_enkf.ensembles.formats.limits import check_members
from neural_enkf.ensembles.formats.loading import LoadedEnsemble
from neural_enkf.ensembles.streaming.arrays import in_all_members
from neural_enkf.errors import InputError

BLANK_SHARE = 0.25  # if a field is zero throughout in this share of the members or more, it is meant to be

NodeTest = Callable[[np.ndarray], np.ndarray]  # from one member's values (node,) to a mask of them


class MemberStatus:
    """The members of a forecast, and why any of them failed.

    Attributes:
        source: What error messages call the ensemble.
        dimension: The name of the member dimension.
        names: Each member's name: its file, or its label along that dimension.
        failed: By the index of each failed member, the message that says why.

    Raises:
        InputError: If the forecast has no member dimension, or fewer than two members.
    """

    def __init__(self, forecast: LoadedEnsemble) -> None:
        dataset = forecast.dataset
        self.source = forecast.source
        check_members(dataset, self.source)
        dimension = member_dimension(dataset, self.source)
        if dimension is None:
            found = ", ".join(map(str, dataset.dims)) or "none"
            raise InputError(
                f"{self.source}: has no dimension named {', '.join(MEMBER_NAMES)} (found: {found}); "
                "give one file with at least two members, or a file for each"
            )
        count = dataset.sizes[dimension]
        if count < 2:
            raise InputError(f"{self.source}: an ensemble needs at least two members, and this has {count}")
        self.dimension = dimension
        self.names = [str(name) for name in forecast.paths or dataset[dimension].values]
        self.failed = dict(forecast.unread)

    @property
    def sound(self) -> np.ndarray:
        """The indices of the members that have not failed."""
        return np.array([index for index in range(len(self.names)) if index not in self.failed], int)

    def fail_where(self, field: Field, is_wrong: NodeTest, what: str, cause: str = "") -> None:
        """Fail each member that has a wrong value of a field. One that has failed keeps its first message.

        Args:
            field: The field to test.
            is_wrong: A function from one member's values (node,) to a mask of the wrong ones.
            what: What the message says that the field is. It is formatted with the first wrong value.
            cause: What the message ends with.
        """
        for member, values in enumerate(field.values):
            wrong = is_wrong(values)
            if not wrong.any():
                continue
            node = int(wrong.argmax())
            place = f"member {self.names[member]} at {field.site.describe(node)}"
            shown = what.format(values[node])
            self.failed.setdefault(member, f"{self.source}: {field.name} is {shown} in {place}{cause}")

    def check_values(self, fields: Sequence[Field]) -> None:
        """Fail each member in which one of the fields is infinite, or lacks a value that others have."""
        suspects = [field for field in fields if not np.isfinite(field.extremes).all()]
        for field in suspects:
            self.fail_where(field, np.isinf, "infinite")
        for field in suspects:
            self._check_holes(field)

    def _check_holes(self, field: Field) -> None:
        """Fail each member that lacks a value of the field. A cell that every member lacks is solid."""
        solid = in_all_members(np.isnan(values) for values in field.values)
        self.fail_where(
            field,
            lambda values: np.isnan(values) & ~solid,
            "missing (NaN, a fill value or out of its valid range)",
            "; other members have a value there (if it is dry, the files need the bed's height)",
        )

    def check_not_blank(self, field: Field) -> None:
        """Fail the few members in which a field is zero throughout, if it is positive in all others.

        A solver that stopped early leaves such zeros.
        """
        blank = _blank_members(field)
        if not 0 < blank.sum() < BLANK_SHARE * blank.size:
            return
        empty = in_all_members(np.nan_to_num(values) == 0 for values in field.values)
        for member in np.flatnonzero(~blank):
            if not ((field.values[member] > 0) | empty).all():
                return

        def is_unwritten(values: np.ndarray) -> np.ndarray:
            return ~empty & _is_blank(values)

        self.fail_where(field, is_unwritten, "zero throughout")

    def common_time(self, stamps: Sequence[TimeStamp | None]) -> TimeStamp | None:
        """Return the time of most sound members, and fail those that are at another.

        Args:
            stamps: Each member's time, or None where it has none.

        Returns:
            The most common time, and the latest of those if there is a tie. It is None if no sound member
            has a time.
        """
        times = {}
        for member in self.sound.tolist():
            stamp = stamps[member]
            if stamp is not None:
                times[member] = stamp
        if not times:
            return None
        counts = Counter(times.values())
        usual = max(counts, key=lambda stamp: (counts[stamp], stamp.number))
        for member, stamp in times.items():
            if abs(stamp.number - usual.number) > tolerance(usual):
                name = self.names[member]
                cause = f"member {name} is at the time {stamp}, and others at {usual}"
                self.failed[member] = f"{self.source}: {cause}"
        return usual

    def refuse_or_skip_failed(self, skip_failed: bool) -> list[str]:
        """Return a warning for each failed member, which says why it is left out.

        Args:
            skip_failed: Whether the user allows failed members to be left out.

        Raises:
            InputError: If a member failed and that is not allowed, or leaves fewer than two.
        """
        causes = [self.failed[member] for member in sorted(self.failed)]
        if not causes:
            return []
        if self.sound.size < 2:
            raise InputError(f"{causes[0]}; fewer than two members are sound")
        if not skip_failed:
            more = f" ({len(causes) - 1} more failed)" if len(causes) > 1 else ""
            raise InputError(f"{causes[0]}{more}; --skip-failed analyses the others")
        return [f"{cause}; the member is left out, and stays as it was" for cause in causes]


def _blank_members(field: Field) -> np.ndarray:
    """Return a mask of the members in which every value of a field is zero or missing."""
    blank = []
    for member, extremes in enumerate(field.extremes):
        if np.isnan(extremes[0]):  # only a member that lacks a value has to be read again
            blank.append(_is_blank(field.values[member]))
        else:
            blank.append(_is_blank(extremes))
    return np.array(blank)


def _is_blank(values: np.ndarray) -> bool:
    return not np.nan_to_num(values).any()
