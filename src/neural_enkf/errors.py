"""The failures that the package tells apart."""

from collections.abc import Callable

Warn = Callable[[str], None]  # is handed each trouble that stops nothing


class InputError(ValueError):
    """A file, a setting or an argument is wrong. The message names the place and the cause."""


class OutsideError(InputError):
    """A sensor is outside the domain."""


class DivergenceError(ArithmeticError):
    """A state or a fit left the range in which it means anything."""


class SolverError(OSError):
    """The user's solver failed, so that the run cannot go on."""
