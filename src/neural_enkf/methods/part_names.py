"""How a setting names a part of a method, such as its update.

Its value is the name of a built-in part, a reference such as "ideas.py:half_step", or from Python the
object itself. Nothing here runs the user's file.
"""

from collections.abc import Callable
from typing import Any

from pydantic import AfterValidator, PlainSerializer, SerializationInfo, ValidationInfo

from neural_enkf.support.user_code import FileReference, location_of, names_a_file, source_of

Part = str | Callable[..., Any]


def is_users(part: Part | None) -> bool:
    """Return whether a setting's value stands for the user's own code."""
    return callable(part) or (isinstance(part, str) and ":" in part)


def name_of_part(part: Part) -> str:
    """Return a part's name for a reader, which is the same in every checkout."""
    if isinstance(part, str):
        return str(part)
    named: Any = part if hasattr(part, "__name__") else type(part)
    return f"{named.__module__}:{named.__name__}"


def part_validator(example: str, *built_in: str) -> AfterValidator:
    """Return the check of a setting that names a part.

    Args:
        example: A reference to a part of this kind, for messages.
        built_in: The names of the built-in parts. If there are none, the setting may be None.
    """

    def check(given: Any, info: ValidationInfo) -> Any:
        if callable(given) or (given is None and not built_in):
            return given
        if isinstance(given, str) and given in built_in:
            return given
        if built_in and not is_users(given):
            *others, last = map(repr, built_in)
            raise ValueError(f"must be {', '.join(others)} or {last}, or your own, such as {example}")

        reference = given if isinstance(given, str) else str(given)
        if info.mode != "json":  # a stored run opens even if the file is gone
            source_of(reference, example)
        if names_a_file(reference):
            return FileReference(location_of(reference))
        return reference

    return AfterValidator(check)


def _serialised(part: Part | None, info: SerializationInfo) -> Any:
    """JSON keeps a file's folder, because a job loads the part from it, unless the context is `portable`."""
    if part is None or not info.mode_is_json():
        return part
    is_portable = bool(info.context and info.context.get("portable"))
    if callable(part) or is_portable:
        return name_of_part(part)
    return location_of(part)


PART_SERIALIZER = PlainSerializer(_serialised)
