"""Find the class that `file.py:Class` or `package.module:Class` names. Only `load` runs its code."""

import hashlib
import sys
from importlib import import_module
from importlib.util import find_spec, module_from_spec, spec_from_file_location
from pathlib import Path
from typing import Any


def anchored(name: str, folder: Path) -> str:
    """With a file's path from that folder. A module's name may be that of a file there too."""
    place, _, attribute = name.rpartition(":")
    file = folder / (place if place.endswith(".py") else f"{place}.py")
    return f"{file.absolute()}:{attribute}" if place.endswith(".py") or file.is_file() else name


def source_of(name: str) -> Path:
    place, _, attribute = name.rpartition(":")
    if not place or not attribute.isidentifier():
        raise ValueError("must be like network.py:MyNetwork, or package.module:MyNetwork")
    try:
        origin = place if place.endswith(".py") else getattr(find_spec(place), "origin", None)
    except (ImportError, ValueError):
        origin = None
    if not origin or not Path(origin).is_file():
        raise ValueError(f"there is no file or module {place}")
    return Path(origin)


def digest_of(name: str) -> str:
    return hashlib.sha256(source_of(name).read_bytes()).hexdigest()[:16]


def load(name: str) -> Any:
    place, _, attribute = name.rpartition(":")
    if not place.endswith(".py"):
        return getattr(import_module(place), attribute)
    if (key := f"neural_enkf_network_{digest_of(name)}") not in sys.modules:
        spec = spec_from_file_location(key, place)
        assert spec and spec.loader
        sys.modules[key] = module = module_from_spec(spec)
        try:
            exec(compile(Path(place).read_bytes(), place, "exec"), vars(module))  # a cached copy may be stale
        except BaseException:
            del sys.modules[key]
            raise
    return getattr(sys.modules[key], attribute)
