"""The failures that the package tells apart."""


class InputError(ValueError):
    """A file, a setting or an argument is wrong. The message names the place and the cause."""


class DivergenceError(ArithmeticError):
    """A state or a fit left the range in which it means anything."""
