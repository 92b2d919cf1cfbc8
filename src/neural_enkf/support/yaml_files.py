"""Read settings from YAML files, and word their mistakes for the user."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import BaseModel, ValidationError

from neural_enkf.errors import InputError
from neural_enkf.support.text import read_text

MOST_YAML_BYTES = 1_000_000
NO_BREAK_SPACE = "\xa0"

Model = TypeVar("Model", bound=BaseModel)


def _shipped_config_folder() -> Path:
    """Return the copy of the config folder that a wheel carries, or else the repository's own."""
    package = Path(__file__).parents[1]
    if (package / "config").is_dir():
        return package / "config"
    repository = package.parents[1]
    return repository / "config"


SHIPPED_CONFIG = _shipped_config_folder()


class _StrictLoader(yaml.SafeLoader):
    """A safe loader without two traps of YAML 1.1: repeated keys, and numbers in base 60."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        """Refuse a key that is given twice, of which YAML would silently keep the second."""
        seen = set()
        for key, _ in node.value:
            if not isinstance(key, yaml.ScalarNode):
                continue
            if key.value in seen:
                problem = f"the key '{key.value}' is given twice"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
            seen.add(key.value)
        return super().construct_mapping(node, deep)

    def resolve(self, kind: Any, value: Any, implicit: Any) -> Any:
        """Keep 1:30:00 as text, which YAML would read as the number 5400."""
        tag = super().resolve(kind, value, implicit)
        is_number = tag.endswith((":int", ":float"))
        if is_number and ":" in value:
            return self.DEFAULT_SCALAR_TAG
        return tag


def read_yaml(path: Path) -> dict[str, Any]:
    """Return the keys and values of a YAML file, or raise an InputError that names the faulty line.

    YAML 1.1 reads 1e-3 as text. It becomes a number only in `validate`.
    """
    text = read_text(path, most_bytes=MOST_YAML_BYTES)
    text = text.replace(NO_BREAK_SPACE, " ")  # text that was pasted from a web page has these
    try:
        content = yaml.load(text, _StrictLoader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{path}{line}: {error.problem}") from error
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"{path}: {error}") from error
    if not isinstance(content, dict):
        raise InputError(f"{path}: expected keys and their values")
    return content


def check_choice(source: object, kind: str, name: object, allowed: Any) -> None:
    """Raise an InputError unless the user has chosen one of the allowed names.

    Args:
        source: The file or the setting that holds the choice. It starts the message.
        kind: What is chosen, such as "method".
        name: The user's choice.
        allowed: A collection of the valid names, which the message lists.
    """
    if not isinstance(name, str) or name not in allowed:
        raise InputError(f"{source}: unknown {kind} '{name}'; allowed: {', '.join(allowed)}")


def merge(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Return a copy of `base` with the `changes` in it. Nested dictionaries are merged key by key."""
    merged = dict(base)
    for key, value in changes.items():
        if isinstance(value, dict) and isinstance(base.get(key), dict):
            merged[key] = merge(base[key], value)
        else:
            merged[key] = value
    return merged


def validate(model: type[Model], content: Any, source: Path | str, *within: str) -> Model:
    """Return the checked settings, or raise an InputError with a line for each mistake.

    Args:
        model: The class of the settings.
        content: The keys and values that the user gave.
        source: The file or the argument that they came from. It starts each line of the message.
        *within: The keys that lead to `content` in its source.
    """
    try:
        return model.model_validate(content)
    except ValidationError as error:
        lines = []
        for mistake in error.errors():
            keys = [*within, *mistake["loc"]]
            place = ".".join(str(key) for key in keys)
            parts = [str(source), place, _cause_of(mistake)]
            lines.append(": ".join(part for part in parts if part))
        raise InputError("\n".join(lines)) from None


def _cause_of(mistake: Mapping[str, Any]) -> str:
    """Reword one of pydantic's errors so that it reads on from the name of the setting."""
    if mistake["type"] == "missing":
        return "is missing"
    if mistake["type"] in ("model_type", "dict_type"):
        return "must be a block of keys and values"
    cause = mistake["msg"].removeprefix("Value error, ").replace("Input should", "must")
    if isinstance(mistake["input"], dict):
        return cause
    return f"{cause} (got {mistake['input']!r})"
