"""Which members failed: those with holes, with infinite values, or at another time."""

from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from neural_enkf.ensembles.datasets.fields import Field
from neural_enkf.ensembles.datasets.times import Stamp, tolerance
from neural_enkf.ensembles.formats.conventions import MEMBER_NAMES, member_dimension
from neural_enkf.ensembles.formats.limits import check_members
from neural_enkf.ensembles.formats.loading import LoadedEnsemble
from neural_enkf.ensembles.streaming.arrays import everywhere
from neural_enkf.errors import InputError

Test = Callable[[np.ndarray], np.ndarray]  # of one member's values, per node


class MemberStatus:
    def __init__(self, forecast: LoadedEnsemble) -> None:
        dataset, self.source = forecast.dataset, forecast.source
        check_members(dataset, self.source)
        if (dimension := member_dimension(dataset, self.source)) is None:
            raise InputError(
                f"{self.source}: has no dimension named {', '.join(MEMBER_NAMES)} (found: "
                f"{', '.join(map(str, dataset.dims)) or 'none'}); give one file with at least two members, "
                "or a file for each"
            )
        if (count := dataset.sizes[dimension]) < 2:
            raise InputError(f"{self.source}: an ensemble needs at least two members, and this has {count}")
        self.dimension = dimension
        self.names = [str(name) for name in forecast.paths or dataset[dimension].values]
        self.failed = dict(forecast.unread)

    @property
    def sound(self) -> np.ndarray:
        return np.array([index for index in range(len(self.names)) if index not in self.failed], int)

    def fail_where(self, field: Field, is_wrong: Test, what: str, cause: str = "") -> None:
        for member, values in enumerate(field.values):
            if (wrong := is_wrong(values)).any():
                place = f"member {self.names[member]} at {field.site.describe(int(wrong.argmax()))}"
                shown = what.format(values[wrong.argmax()])
                self.failed.setdefault(member, f"{self.source}: {field.name} is {shown} in {place}{cause}")

    def check_values(self, fields: Sequence[Field]) -> None:
        """A cell that every member lacks is solid."""
        fields = [field for field in fields if not np.isfinite(field.extremes).all()]
        for field in fields:
            self.fail_where(field, np.isinf, "infinite")
        for field in fields:
            self._check_holes(field)

    def _check_holes(self, field: Field) -> None:
        solid = everywhere(map(np.isnan, field.values))
        self.fail_where(
            field,
            lambda values: np.isnan(values) & ~solid,
            "missing (NaN, a fill value or out of its valid range)",
            "; other members have a value there (if it is dry, the files need the bed's height)",
        )

    def check_written(self, field: Field) -> None:
        """A solver that stopped early leaves zeros where every other member has a positive field."""
        known = (
            field.values[index] if np.isnan(ends[0]) else ends for index, ends in enumerate(field.extremes)
        )
        blank = np.array([not np.nan_to_num(own).any() for own in known])
        if not 0 < blank.sum() < blank.size / 4:
            return
        empty = everywhere(np.nan_to_num(own) == 0 for own in field.values)
        if all(((field.values[member] > 0) | empty).all() for member in np.flatnonzero(~blank)):
            self.fail_where(field, lambda own: ~empty & ~np.nan_to_num(own).any(), "zero throughout")

    def common_time(self, stamps: Sequence[Stamp | None]) -> Stamp | None:
        known = {index: stamp for index in self.sound.tolist() if (stamp := stamps[index])}
        if not known:
            return None
        usual = max(Counter(known.values()).items(), key=lambda item: (item[1], item[0].number))[0]
        for index, stamp in known.items():
            if abs(stamp.number - usual.number) > tolerance(usual):
                self.failed[index] = (
                    f"{self.source}: member {self.names[index]} is at the time {stamp}, and others at {usual}"
                )
        return usual

    def settle(self, skip_failed: bool) -> list[str]:
        """Refuse the failed members, or say why each is left out."""
        causes = [cause for _, cause in sorted(self.failed.items())]
        if causes and self.sound.size < 2:
            raise InputError(f"{causes[0]}; fewer than two members are sound")
        if causes and not skip_failed:
            more = f" ({len(causes) - 1} more failed)" if len(causes) > 1 else ""
            raise InputError(f"{causes[0]}{more}; --skip-failed analyses the others")
        return [f"{cause}; the member is left out, and stays as it was" for cause in causes]
