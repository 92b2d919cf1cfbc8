"""Import the optional libraries, which only some users need."""

from importlib import import_module
from typing import Any

from neural_enkf.errors import InputError

DASK = "neural-enkf[dask]"  # what pip must install for streaming, clusters and Zarr


class MissingLibrary(InputError):
    """An optional library is not installed. That is no member's fault, so no member is skipped for it."""


def require(module: str, package: str, place: object) -> Any:
    """Import and return an optional module, or raise `MissingLibrary` with the command that installs it.

    Args:
        module: The name to import.
        package: The name to give to pip.
        place: The file or the setting that needs the module. It starts the error message.
    """
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingLibrary(f"{place}: needs {package}; install it with: pip install {package}") from error
