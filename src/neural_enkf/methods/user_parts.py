"""The user's own strategy and update, and what keeps any part of the user's from spoiling an analysis.

A part gets copies of its arguments, and what it returns is checked and copied. Its faults are raised as
InputError, so that a run stops with their cause and does not count them as a divergence of the filter.
"""

import inspect
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from neural_enkf.errors import DivergenceError, InputError
from neural_enkf.methods.chains.chain import NO_PARENT, Chain
from neural_enkf.methods.part_names import Part, name_of_part
from neural_enkf.support.user_code import file_of, load_as_script, location_of, names_a_file, source_of


@dataclass(frozen=True)
class UserPart:
    """A function or a class of the user's.

    Attributes:
        title: What a message about it begins with: its setting, its name and its file.
        code: The function or class.
    """

    title: str
    code: Callable[..., Any]

    @classmethod
    def named(cls, key: str, part: Part) -> Self:
        """Return the part that the setting `key` names. This runs its file, if it is not loaded yet."""
        if callable(part):
            file = file_of(part)
            title = f"{key}: {name_of_part(part)}"
            return cls(f"{title} in {file}" if file else title, part)

        title = f"{key}: {location_of(part)}"
        file = None
        try:
            file = str(source_of(part))
            if not names_a_file(part):
                title += f" in {file}"
            code = load_as_script(part)
        except (Exception, SystemExit) as error:  # the user's code may raise anything
            raise InputError(f"{title}: cannot be loaded: {_cause(error, file)}") from error
        if not callable(code):
            raise InputError(f"{title}: must be a function or a class, not {_kind_of(code)}")
        return cls(title, code)

    def fault(self, cause: str) -> InputError:
        """Return the error to raise for a fault of this part."""
        return InputError(f"{self.title}: {cause}")

    @contextmanager
    def running(self) -> Iterator[None]:
        """Turn whatever the part raises inside this block into its fault."""
        try:
            yield
        except (Exception, SystemExit) as error:
            raise self.fault(_cause(error, file_of(self.code))) from error

    def checked_array(self, returned: Any, what: str, **sizes: int | None) -> np.ndarray:
        """Return what the part gave as a new float64 array, if it is finite and has the right shape.

        Args:
            returned: What the part gave.
            what: Its name in messages, such as "the new rows".
            sizes: The length of each axis in order, or None for any length.
        """
        try:
            array = np.ma.filled(returned, np.nan) if np.ma.is_masked(returned) else np.asarray(returned)
        except Exception as error:  # a ragged list, a tensor with a gradient and the like
            raise self.fault(f"{what} must be an array of real numbers: {error}") from error
        if array.dtype.kind not in "iuf":
            raise self.fault(f"{what} must be an array of real numbers, not {_kind_of(returned)}")

        lengths = zip(sizes.values(), array.shape, strict=False)
        if array.ndim != len(sizes) or any(wanted not in (None, found) for wanted, found in lengths):
            axes = ", ".join(sizes)
            shape = ", ".join("any" if size is None else str(size) for size in sizes.values())
            raise self.fault(f"{what} must have the shape ({axes}) = ({shape}), not {array.shape}")

        is_finite = np.isfinite(array)
        if not is_finite.all():
            first = np.argwhere(~is_finite)[0].tolist()
            found = "NaN" if np.isnan(array[tuple(first)]) else "infinity"
            raise self.fault(f"{what} must be finite, but there is {found} at {first}")
        return np.array(array, dtype=float, order="C")


def _cause(error: BaseException, file: str | None) -> str:
    """Describe an exception, with the last line of `file` that it passed through."""
    cause = f"{type(error).__name__}: {error}"
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file]
    if lines:
        return f"line {lines[-1]}: {cause}"
    if isinstance(error, AttributeError) and inspect.ismodule(error.obj):
        module_file = getattr(error.obj, "__file__", "")
        if module_file == file:
            return f"the file defines no '{error.name}'"
    return cause


def _kind_of(value: Any) -> str:
    if value is None:
        return "None"
    if isinstance(value, np.ndarray):
        return f"an array of {value.dtype}"
    return f"a value of type {type(value).__name__}"


def require_finite_rows(rows: np.ndarray) -> None:
    """Raise DivergenceError if the rows for a part are spoilt already, so that the part is not blamed."""
    if not np.isfinite(rows).all():
        raise DivergenceError("the members' rows are not finite")


@dataclass(frozen=True)
class UserUpdate:
    """An `Update` by the user's `update(rows, predicted, observed, sigma, random)`."""

    part: UserPart

    def __call__(
        self,
        rows: np.ndarray,
        predicted: np.ndarray,
        observed: np.ndarray,
        sigma: np.ndarray,
        random: np.random.Generator,
    ) -> np.ndarray:
        require_finite_rows(rows)
        copies = [array.copy() for array in (rows, predicted, observed, sigma)]
        with self.part.running():
            returned = self.part.code(*copies, random)
        members, columns = rows.shape
        return self.part.checked_array(returned, "the new rows", member=members, column=columns)


@dataclass(frozen=True)
class UserStrategy:
    """A `Strategy` by the user's `strategy(distances, random)`, which returns an order and the parents."""

    part: UserPart

    def __call__(self, distances: np.ndarray, random: np.random.Generator) -> Chain:
        with self.part.running():
            returned = self.part.code(distances.copy(), random)
        if not isinstance(returned, tuple | list) or len(returned) != 2:
            raise self.part.fault(f"must return the pair (order, parents), not {_kind_of(returned)}")

        members = len(distances)
        order = self._whole_numbers(returned[0], "the order", members)
        parents = self._whole_numbers(returned[1], "the parents", members)
        self._check_order(order)
        self._check_parents(order, parents)
        return Chain(np.array(order), np.array(parents))

    def _whole_numbers(self, returned: Any, what: str, members: int) -> list[int]:
        numbers = self.part.checked_array(returned, what, member=members)
        fractions = numbers[numbers != np.round(numbers)]
        if fractions.size:
            raise self.part.fault(f"{what} must be whole numbers, not {fractions[0]:g}")
        return [int(number) for number in numbers]

    def _check_order(self, order: list[int]) -> None:
        missing = set(range(len(order))) - set(order)
        if missing:
            raise self.part.fault(
                f"the order must be a permutation of the members 0 to {len(order) - 1}, "
                f"but member {min(missing)} is not in it"
            )

    def _check_parents(self, order: list[int], parents: list[int]) -> None:
        allowed = {NO_PARENT}
        for position, (member, parent) in enumerate(zip(order, parents, strict=True)):
            if parent not in allowed:
                raise self.part.fault(
                    f"member {member} has the parent {parent}, which is not trained before it; "
                    f"parents[{position}] must be one of order[:{position}], or {NO_PARENT}"
                )
            allowed.add(member)
