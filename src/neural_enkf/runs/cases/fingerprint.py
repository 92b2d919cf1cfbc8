"""Which files of the package can change a run's result, and so count for its fingerprint.

A stale result that is taken for fresh is the worst fault. So every file counts, unless a rule here says that
the run cannot use it. The rules are patterns of paths within the package, where * stands for any text.
tests/runs/test_fingerprint.py holds them against the code that runs really execute.

The rules do not follow a user's own files, nor what those import from the package.
"""

from collections.abc import Iterable
from fnmatch import fnmatchcase
from functools import cache
from pathlib import Path

from neural_enkf.methods.settings import MethodSettings
from neural_enkf.models.settings import ModelSettings
from neural_enkf.runs.cases.source_digests import digest_of_source, digest_of_text

PACKAGE = Path(__file__).parents[2]

# These start a run, tell of it, or read it once it is stored. None can change a result.
NEVER_COUNTED = (
    "__init__.py",
    "__main__.py",
    "api.py",
    "cli.py",
    "jobs.py",
    "reports/*",
    "runs/cost.py",
    "runs/progress.py",
    "runs/simulation*.py",
    "runs/trials/*",  # a set of trials adds their digest to its own fingerprint
    "runs/unfinished.py",
    "runs/analysis/member_traces.py",  # these two serve `analyse` alone
    "runs/analysis/predicted.py",
    "runs/cases/fingerprint.py",
    "runs/cases/source_digests.py",
    "sensors/tables/downloads.py",  # a case has the checksum of all that it downloads
    "support/console.py",
    "support/examples.py",
)
COPIED_INTO_A_WHEEL = ("config/*", "examples/*")  # which are no code of the package

# The parts that only some runs use. A file counts for a run that uses any part in which it is listed.
OPTIONAL_PARTS = {
    # A model's settings name its parts.
    "built-in": ("models/built_in.py", "models/flows/boundaries.py"),
    "flow": ("models/flow_settings.py", "models/flows/initial_conditions.py"),
    "euler": ("models/flows/euler.py", "models/flows/riemann.py"),
    "burgers": ("models/flows/burgers.py",),
    "water": ("models/water_settings.py", "models/flows/shallow_water.py"),
    "tube": ("models/tube*.py", "models/flows/tube.py"),
    "functions": ("models/functions.py", "runs/coupling.py"),
    "command": (
        # The formats go by name, as their folder also holds what joins the members of every run.
        "ensembles/formats/foam_*",
        "ensembles/formats/layouts.py",
        "ensembles/formats/netcdf*",
        "ensembles/formats/openfoam*",
        "ensembles/formats/output*",
        "ensembles/formats/point_tables.py",
        "ensembles/formats/protocol.py",
        "ensembles/formats/vtk*",
        "ensembles/formats/zarr*",
        "models/command.py",
        "models/foam_advice.py",
        "models/guard.py",
        "models/placeholders.py",
        "models/processes.py",
        "models/slurm.py",  # even with no SLURM, as a run may move to it and keep its checkpoints
        "runs/coupling.py",
    ),
    # _method_parts names those of a method.
    "networks": (
        "methods/chains/*",
        "methods/network/*",
        "methods/representations/fits.py",
        "methods/representations/neural.py",
        "methods/representations/scaling.py",
        "methods/representations/weights.py",
    ),
    "shipped modules": ("network/*",),
    "warp": (
        "methods/chains/*",
        "methods/warp/*",
        "methods/representations/frames.py",
        "methods/representations/fronts.py",
        "methods/representations/warped.py",
    ),
    "smoothers": (
        "methods/smoothers/*",
        "runs/fit_findings.py",
        "runs/points.py",
        "runs/sensor_worth.py",
        "runs/smoothing.py",
    ),
}

# This is in the folder of an optional part, but every method's settings hold those of a training.
ALWAYS_COUNTED = ("methods/network/settings.py",)


def code_digest(model: ModelSettings, method: MethodSettings) -> str:
    """Return a digest of the package's code that a run with this model and this method can use."""
    return _digest_of_parts(PACKAGE, _parts_used(model, method))


def whole_code_digest() -> str:
    """Return a digest of the package's code that any run can use, for a study that calls it freely."""
    return _digest_of_parts(PACKAGE, frozenset(OPTIONAL_PARTS))


def counted_files(model: ModelSettings, method: MethodSettings) -> list[str]:
    """Return the paths within the package of the files that count for this model and this method."""
    parts = _parts_used(model, method)
    return [file for file in _file_digests(PACKAGE) if _counts(file, parts)]


def is_listed(file: str, patterns: Iterable[str]) -> bool:
    """Return whether a path within the package matches any of the patterns."""
    return any(fnmatchcase(file, pattern) for pattern in patterns)


def _parts_used(model: ModelSettings, method: MethodSettings) -> frozenset[str]:
    return frozenset(model.code_parts) | _method_parts(method)


def _method_parts(method: MethodSettings) -> set[str]:
    parts = set()
    if method.has_networks:
        parts.add("networks")
    if method.module:
        parts.add("shipped modules")
    if method.warp:
        parts.add("warp")
    if method.reruns or method.traces:  # a smoother's baseline has traces, and is the smoother's first pass
        parts.add("smoothers")
    return parts


def _counts(file: str, parts: frozenset[str]) -> bool:
    """Return whether a file counts for a run that uses these optional parts."""
    parts_with_file = _optional_parts_with(file)
    if not parts_with_file:
        return True
    return bool(parts_with_file & parts)


@cache
def _optional_parts_with(file: str) -> set[str]:
    if is_listed(file, ALWAYS_COUNTED):
        return set()
    return {part for part, patterns in OPTIONAL_PARTS.items() if is_listed(file, patterns)}


@cache
def _digest_of_parts(package: Path, parts: frozenset[str]) -> str:
    lines = [f"{file} {digest}" for file, digest in _file_digests(package).items() if _counts(file, parts)]
    return digest_of_text("\n".join(lines))


@cache
def _file_digests(package: Path) -> dict[str, str]:
    """Return the digest of every file that counts for some run, by its path within the package.

    All are read at once, and only once, because a process goes on with the code that it has loaded.
    """
    files = sorted(path.relative_to(package).as_posix() for path in package.rglob("*.py"))
    digests = {}
    for file in files:
        is_hidden = any(name.startswith(".") for name in file.split("/"))  # as editors and macOS leave them
        if not is_hidden and not is_listed(file, NEVER_COUNTED + COPIED_INTO_A_WHEEL):
            digests[file] = digest_of_source(package / file)
    return digests
