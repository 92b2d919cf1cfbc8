"""Read YAML settings, and word their mistakes."""

from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import BaseModel, ValidationError

from neural_enkf.errors import InputError
from neural_enkf.support.text import read_text

_PACKAGE = Path(__file__).parents[1]
# A wheel carries a copy of the repository's config folder.
SHIPPED = _PACKAGE / "config" if (_PACKAGE / "config").is_dir() else _PACKAGE.parents[1] / "config"

Model = TypeVar("Model", bound=BaseModel)


class _Loader(yaml.SafeLoader):
    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:  # YAML would silently keep the second
                    raise yaml.MarkedYAMLError(
                        None, None, f"the key '{key.value}' is given twice", key.start_mark
                    )
                seen.add(key.value)
        return super().construct_mapping(node, deep)

    def resolve(self, kind: Any, value: Any, implicit: Any) -> Any:
        """YAML 1.1 would read 1:30:00 as the number 5400."""
        tag = super().resolve(kind, value, implicit)
        return self.DEFAULT_SCALAR_TAG if tag.endswith((":int", ":float")) and ":" in value else tag


def read_yaml(path: Path) -> dict[str, Any]:
    """YAML 1.1 reads 1e-3 as text; validation turns it into the number."""
    text = read_text(path, most_bytes=1_000_000).replace("\xa0", " ")  # as pasted from a web page
    try:
        content = yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{path}{line}: {error.problem}") from error
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"{path}: {error}") from error
    if not isinstance(content, dict):
        raise InputError(f"{path}: expected keys and their values")
    return content


def choose(source: object, kind: str, name: object, allowed: Any) -> None:
    if not isinstance(name, str) or name not in allowed:
        raise InputError(f"{source}: unknown {kind} '{name}'; allowed: {', '.join(allowed)}")


def merge(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for key, value in changes.items():
        both = isinstance(value, dict) and isinstance(base.get(key), dict)
        merged[key] = merge(base[key], value) if both else value
    return merged


def validate(model: type[Model], content: Any, source: Path | str, *within: str) -> Model:
    """`within` is the path of keys that leads to `content` in its source."""
    try:
        return model.model_validate(content)
    except ValidationError as error:
        lines = []
        for problem in error.errors():
            place = ".".join(map(str, (*within, *problem["loc"])))
            cause = problem["msg"].removeprefix("Value error, ").replace("Input should", "must")
            if problem["type"] == "missing":
                cause = "is missing"
            elif problem["type"] in ("model_type", "dict_type"):
                cause = "must be a block of keys and values"
            elif not isinstance(problem["input"], dict):
                cause += f" (got {problem['input']!r})"
            lines.append(": ".join(filter(None, [str(source), place, cause])))
        raise InputError("\n".join(lines)) from None
