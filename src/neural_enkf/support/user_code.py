"""Find the object that `file.py:name` or `package.module:name` stands for.

Such a text is called a *reference*. Its *place* is the part before the last colon. Only `load` runs the
file's code.
"""

import hashlib
import inspect
import os
import sys
from importlib import import_module
from importlib.util import find_spec, module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import Any, Self

DIGEST_LENGTH = 16  # hexadecimal digits


class FileReference(str):
    """A reference to a file that reads as "ideas.py:name", whichever folder the file is in.

    So tables and trackers show the same text in every checkout.

    Attributes:
        location: The same reference with the file's absolute path.
    """

    location: str

    def __new__(cls, reference: str) -> Self:
        place, _, name = reference.rpartition(":")
        path = Path(place)
        short = super().__new__(cls, f"{path.name}:{name}")
        short.location = f"{path.absolute()}:{name}"
        return short


def location_of(reference: str) -> str:
    """Return a reference in full, with its file's folder if it has one."""
    if isinstance(reference, FileReference):
        return reference.location
    return reference


def _place_and_name(reference: str) -> tuple[str, str]:
    place, _, name = location_of(reference).rpartition(":")
    return place, name


def names_a_file(reference: str) -> bool:
    """Return whether a reference names a file, and not an importable module."""
    place, _ = _place_and_name(reference)
    return place.endswith(".py")


def anchored(reference: str, folder: Path) -> str:
    """Return a reference with its file's absolute path, if it names a file by a path from `folder`.

    "ideas:name" counts as "ideas.py:name" if the folder has that file. Any other text is returned as it is.
    """
    place, name = _place_and_name(reference)
    if place.endswith(".py"):
        return f"{(folder / place).absolute()}:{name}"
    file = folder / f"{place}.py"
    if place and file.is_file():
        return f"{file.absolute()}:{name}"
    return reference


def source_of(reference: str, example: str = "network.py:MyNetwork") -> Path:
    """Return the file that holds the object.

    Args:
        reference: The object's reference.
        example: A sound reference to a file, to show if this one is malformed.

    Raises:
        ValueError: The reference is malformed, or there is no such file.
    """
    place, name = _place_and_name(reference)
    if not place or not name.isidentifier():
        _, example_name = _place_and_name(example)
        raise ValueError(f"must be like {example}, or package.module:{example_name}")
    origin = place if place.endswith(".py") else _origin_of_module(place)
    if not origin or not Path(origin).is_file():
        raise ValueError(f"there is no file or module {place}")
    return Path(origin)


def _origin_of_module(module_name: str) -> str | None:
    try:
        spec = find_spec(module_name)
    except (ImportError, ValueError):
        return None
    except Exception as error:  # finding a module imports the packages around it, which may raise anything
        raise ValueError(f"{module_name} cannot be imported: {type(error).__name__}: {error}") from error
    return spec.origin if spec else None


def digest_of(reference: str) -> str:
    """Return a short checksum of the file that holds the object."""
    return _digest_of_file(source_of(reference))


def file_of(code: Any) -> str | None:
    """Return the file in which a function or a class was defined, if Python knows one."""
    try:
        return inspect.getfile(code)
    except (TypeError, OSError):  # a class in a notebook, or a callable instance
        return None


def digest_of_object(code: Any) -> str:
    """Return a short checksum of the file that defines a function or a class, or "" if there is none."""
    file = file_of(code)
    if file is None or not Path(file).is_file():
        return ""
    return _digest_of_file(Path(file))


def _digest_of_file(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()[:DIGEST_LENGTH]


def load(reference: str) -> Any:
    """Return the object. A file is run once for each content that it has had, and may raise anything."""
    place, name = _place_and_name(reference)
    if not place.endswith(".py"):
        return getattr(import_module(place), name)
    folder = hashlib.sha256(os.fsencode(place)).hexdigest()[:DIGEST_LENGTH]  # equal files may read other data
    module_name = f"neural_enkf_user_code_{folder}_{digest_of(reference)}"
    if module_name in sys.modules:
        return getattr(sys.modules[module_name], name)
    return getattr(_run_as_module(place, module_name), name)


def load_as_script(reference: str) -> Any:
    """Return the object as `load` does, and let its file import the files beside it, as a script may."""
    if not names_a_file(reference):
        return load(reference)
    place, _ = _place_and_name(reference)
    folder = str(Path(place).parent)
    sys.path.insert(0, folder)
    try:
        return load(reference)
    finally:
        sys.path.remove(folder)


def _run_as_module(path: str, module_name: str) -> ModuleType:
    spec = spec_from_file_location(module_name, path)
    assert spec is not None
    module = module_from_spec(spec)
    sys.modules[module_name] = module
    try:
        # The source is compiled here, because the loader's cached copy may be stale.
        code = compile(Path(path).read_bytes(), path, "exec")
        exec(code, vars(module))
    except BaseException:
        del sys.modules[module_name]
        raise
    return module
