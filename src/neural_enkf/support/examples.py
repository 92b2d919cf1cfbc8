"""The examples that come with the package."""

import shlex
import shutil
from pathlib import Path

from neural_enkf.errors import InputError
from neural_enkf.support.yaml_files import SHIPPED_CONFIG, check_choice

EXAMPLES = SHIPPED_CONFIG.with_name("examples")
# Most examples are a folder with a case file. These are only the input files of `neural-enkf analyse`.
ANALYSIS_EXAMPLES = {"analyse": ("forecast.nc", "observations.csv")}


def example_names() -> list[str]:
    """Return the names of all examples, in alphabetical order."""
    case_names = [case_file.parent.name for case_file in EXAMPLES.glob("*/*.yaml")]
    return sorted([*ANALYSIS_EXAMPLES, *case_names])


def copy_example(name: str, folder: Path) -> str:
    """Copy the example `name` into a new or empty `folder`, and return the shell command that runs it."""
    check_choice("example", "example", name, example_names())
    if folder.exists() and not _is_empty_folder(folder):
        raise InputError(f"{folder}: exists already, and is no empty folder; choose another")

    if name in ANALYSIS_EXAMPLES:
        folder.mkdir(parents=True, exist_ok=True)
        copies = [str(shutil.copy(EXAMPLES / file, folder)) for file in ANALYSIS_EXAMPLES[name]]
        return shlex.join(["neural-enkf", "analyse", *copies, "-o", "analysis.nc"])

    caches = shutil.ignore_patterns("__pycache__")
    shutil.copytree(EXAMPLES / name, folder, ignore=caches, dirs_exist_ok=True)
    case_file = next(folder.glob("*.yaml"))
    return shlex.join(["neural-enkf", "run", str(case_file), "-o", str(folder / "run")])


def _is_empty_folder(path: Path) -> bool:
    return path.is_dir() and not any(path.iterdir())
