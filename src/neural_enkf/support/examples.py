"""The examples that come with the package."""

import shlex
import shutil
from pathlib import Path

from neural_enkf.errors import InputError
from neural_enkf.support.yaml_files import SHIPPED, choose

EXAMPLES = SHIPPED.with_name("examples")
LOOSE = {"analyse": ("forecast.nc", "observations.csv")}


def example_names() -> list[str]:
    return sorted([*LOOSE, *(case.parent.name for case in EXAMPLES.glob("*/*.yaml"))])


def copy_example(name: str, folder: Path) -> str:
    """Returns the command that runs it."""
    choose("example", "example", name, example_names())
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder}: exists already, and is no empty folder; choose another")
    if name in LOOSE:
        folder.mkdir(parents=True, exist_ok=True)
        words = [
            "analyse",
            *(shutil.copy(EXAMPLES / file, folder) for file in LOOSE[name]),
            "-o",
            "analysis.nc",
        ]
    else:
        shutil.copytree(
            EXAMPLES / name, folder, ignore=shutil.ignore_patterns("__pycache__"), dirs_exist_ok=True
        )
        words = ["run", str(next(folder.glob("*.yaml"))), "-o", str(folder / "run")]
    return shlex.join(["neural-enkf", *map(str, words)])
