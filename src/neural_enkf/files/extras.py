"""Libraries that only some formats need."""

from importlib import import_module
from pathlib import Path
from typing import Any

from neural_enkf.errors import InputError


class MissingLibrary(InputError):
    """No fault of one member's, and so nothing to skip."""


def require(module: str, package: str, path: Path) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingLibrary(
            f"{path}: this format needs {package}; install it with: pip install {package}"
        ) from error
