"""Libraries that only some users need."""

from importlib import import_module
from typing import Any

from neural_enkf.errors import InputError

DASK = "neural-enkf[dask]"


class MissingLibrary(InputError):
    """No fault of one member's, and so nothing to skip."""


def require(module: str, package: str, place: object) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingLibrary(f"{place}: needs {package}; install it with: pip install {package}") from error
