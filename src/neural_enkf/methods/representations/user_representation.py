"""The user's own representation: a class that is built from the fields, and has `rows` and `decode`."""

from collections.abc import Iterator
from dataclasses import dataclass
from threading import Lock

import numpy as np

from neural_enkf.ensembles.ensemble import Ensemble
from neural_enkf.ensembles.space.meshes import Stencils
from neural_enkf.methods.context import Context
from neural_enkf.methods.representations.protocol import EVERYWHERE, Representation
from neural_enkf.methods.representations.spans import Points
from neural_enkf.methods.user_parts import UserPart, require_finite_rows
from neural_enkf.support.parallel import pieces


@dataclass(frozen=True)
class UserEncoding:
    """The `Encoding` by a class of the user's.

    Attributes:
        part: The class. It is built from the fields (member, variable, point), and sets `rows`
            (member, column). Its `decode(rows)` returns the fields (row, variable, point) of any rows.
    """

    part: UserPart

    def encode(self, forecast: Ensemble, context: Context) -> Representation:
        """Build the user's class from a copy of the forecast's fields."""
        return UserRepresentation(self.part, forecast)


class UserRepresentation(Representation):
    """An instance of the user's class `part` for one forecast, with everything that it gives checked."""

    def __init__(self, part: UserPart, forecast: Ensemble) -> None:
        self.part = part
        self.forecast = forecast
        self._lock = Lock()  # a warp decodes on several threads, which the user's code need not expect

        with part.running():
            instance = part.code(np.array(forecast.fields, order="C"))
            rows = getattr(instance, "rows", None)
            self._decode = getattr(instance, "decode", None)
        if rows is None:
            raise part.fault("must set self.rows, an array (member, column)")
        if not callable(self._decode):
            raise part.fault("must have a method decode(self, rows)")
        self.rows = part.checked_array(rows, "self.rows", member=len(forecast.fields), column=None)

    def decode(self, rows: np.ndarray, points: Points = EVERYWHERE) -> np.ndarray:
        variables, count = self.forecast.fields[0][:, points].shape
        fields = np.empty((len(rows), variables, count), self.forecast.fields.dtype)
        for index, decoded in enumerate(self._each_decoded(rows)):
            fields[index] = decoded[:, points]
        return fields

    def read(self, rows: np.ndarray, stencils: Stencils) -> np.ndarray:
        each = zip(self._each_decoded(rows), stencils.points, stencils.weights, strict=True)
        return np.array([Stencils(points, weights).read(fields) for fields, points, weights in each])

    def _each_decoded(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        """Yield each row's fields (variable, point).

        The user's class decodes all points, and sampling has thousands of rows, so it gets a few at a time.
        """
        require_finite_rows(rows)
        first_member = self.forecast.fields[0]
        for piece in pieces(len(rows), first_member.size):
            fields = self._decoded(rows[piece])
            # A variable that all members share is not analysed, and must not suffer from a lossy encoding.
            fields[:, self.forecast.shared] = first_member[self.forecast.shared]
            yield from fields

    def _decoded(self, rows: np.ndarray) -> np.ndarray:
        assert self._decode is not None
        _, variables, points = self.forecast.fields.shape
        with self._lock:
            with self.part.running():
                returned = self._decode(rows.copy())
            return self.part.checked_array(
                returned, "the decoded fields", row=len(rows), variable=variables, point=points
            )
