"""Refuse a place for an output, if writing there would fail, or would lose one of the user's files."""

from collections.abc import Sequence
from pathlib import Path

from neural_enkf.ensembles.formats.loading import relative_names
from neural_enkf.errors import InputError


def check_target(path: Path, inputs: Sequence[Path], may_be_folder: bool = False) -> None:
    """Raise an InputError if `path` cannot be a plain file, or is one of the inputs.

    Args:
        path: Where an output is to be written.
        inputs: The files and folders that are read.
        may_be_folder: Whether an existing folder at `path` may be replaced too.
    """
    is_replaceable = path.is_file() or (may_be_folder and path.is_dir())
    is_below_a_file = any(parent.is_file() for parent in path.parents)
    if (path.exists() and not is_replaceable) or is_below_a_file:
        raise InputError(f"{path}: the output must be a plain file in a folder")
    if not path.exists():
        return
    for given in inputs:
        if given.exists() and path.samefile(given):
            raise InputError(f"{path}: the output is one of the inputs; choose another name")


def is_inside(path: Path, folder: Path) -> bool:
    """Return whether `path` is the `folder` or lies below it, once links are followed."""
    return path.resolve().is_relative_to(folder.resolve())


def check_outside(target: Path, inputs: Sequence[Path]) -> None:
    """Raise an InputError if the `target` is one of the `inputs`, or lies inside one."""
    if any(is_inside(target, given) for given in inputs):
        raise InputError(f"{target}: the output is one of the inputs, or inside one; choose another folder")


def targets_in(folder: Path, paths: Sequence[Path]) -> dict[Path, Path]:
    """Return where in `folder` the copy of each of the `paths` goes, unless that would lose something."""
    targets = {}
    for path, name in zip(paths, relative_names(paths), strict=True):
        target = folder / name
        check_outside(target, paths)
        if target.exists() and target.is_dir() != path.is_dir():
            raise InputError(f"{target}: is in the way of the copy of {path}; choose another folder")
        if target.is_dir():
            _check_nothing_is_lost(target, path)
        targets[path] = target
    return targets


def _check_nothing_is_lost(target: Path, original: Path) -> None:
    """Refuse to replace the folder `target` with a copy of `original`, if it holds a file that this lacks."""
    for file in target.rglob("*"):
        counterpart = original / file.relative_to(target)
        if not counterpart.exists():
            raise InputError(f"{file}: would be lost, as {original} has no such file; choose another folder")
