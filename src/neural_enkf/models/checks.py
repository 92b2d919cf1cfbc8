"""What can be found wrong with a model before anything is run."""

import os
import shutil
from collections.abc import Collection
from pathlib import Path

from neural_enkf.errors import InputError
from neural_enkf.models.placeholders import GIVEN, commands_in, names_in
from neural_enkf.models.processes import environment_with
from neural_enkf.models.settings import Model


def check_model(model: Model, parameters: Collection[str], source: Path) -> set[str]:
    """Returns the placeholders that it uses."""
    template = source.parent / model.template
    if not template.is_dir():
        raise InputError(f"{source}: model.template: there is no folder {template}")
    texts = {f"{source}: model.{key}": getattr(model, key) for key in ("start", "advance", "state")}
    texts[f"{source}: model.environment"] = " ".join(map(str, model.environment.values()))
    for file in model.fill:
        if not (template / file).is_file():
            raise InputError(f"{source}: model.fill: there is no file {template / file}")
        if Path(file) == Path(model.state):
            raise InputError(
                f"{source}: model.fill: filling {file} would undo each analysis; let start write it"
            )
        lines = (template / file).read_text(errors="replace").split("\n")
        texts |= {f"{template / file}, line {number}": line for number, line in enumerate(lines, 1)}
    for place, text in texts.items():
        for name in names_in(text):
            if name not in (known := [*parameters, *GIVEN]):
                raise InputError(f"{place}: unknown placeholder {{{name}}}; known: {', '.join(known)}")
    for key in ("start", "advance"):
        try:
            commands_in(getattr(model, key))
        except ValueError as error:
            raise InputError(f"{source}: model.{key}: {error}") from None
    return {name for text in texts.values() for name in names_in(text)}


def check_programs(model: Model, source: Path) -> None:
    """Those that are looked up on this machine's PATH."""
    for key in ("start", "advance") if model.slurm is None else ():
        for program, *_ in commands_in(getattr(model, key)):
            plain = os.sep not in program and not names_in(program)
            if plain and not shutil.which(program, path=environment_with({})["PATH"]):
                raise InputError(f"{source}: model.{key}: the program '{program}' is not on the PATH")
