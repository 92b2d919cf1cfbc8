"""The methods by name, from the block `methods` of config.yaml."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

from neural_enkf.errors import InputError
from neural_enkf.methods.settings import NETWORK_KEYS, MethodSettings
from neural_enkf.support.user_code import anchored
from neural_enkf.support.yaml_files import SHIPPED_CONFIG, check_choice, merge, read_yaml, validate

DEFAULT = "morphing"  # the method for a user's own flow
NEURAL = "tempered"  # the method for a user who changes a setting of the networks
SMOOTHER = "smoother"  # the method for whole traces


def with_code_in(folder: Path, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return a method's keys with an absolute path for each file of the user's code that they name.

    Args:
        folder: The folder of the file that holds these keys, where the code is looked for.
        settings: The keys as they were written, before any check.
    """
    changed = _with_anchored(settings, ("module", "representation", "update"), folder)
    training = settings.get("training")
    if isinstance(training, Mapping):
        changed["training"] = _with_anchored(training, ("strategy",), folder)
    return changed


def _with_anchored(block: Mapping[str, Any], keys: tuple[str, ...], folder: Path) -> dict[str, Any]:
    changed = dict(block)
    for key in keys:
        if isinstance(block.get(key), str):
            changed[key] = anchored(block[key], folder)
    return changed


@cache
def _shipped_blocks() -> Mapping[str, Mapping[str, Any]]:
    return read_yaml(SHIPPED_CONFIG / "config.yaml")["methods"]


class Methods:
    """The methods of one config file.

    Attributes:
        blocks: Each method's keys as they were written, by its name.
        source: The file, which messages name and beside which the user's code is looked for.
    """

    def __init__(self, blocks: Mapping[str, Mapping[str, Any]], source: Path) -> None:
        self.blocks = blocks
        self.source = source

    @classmethod
    def shipped(cls) -> "Methods":
        """Return the methods of the shipped config.yaml."""
        return cls(_shipped_blocks(), SHIPPED_CONFIG / "config.yaml")

    def __getitem__(self, name: str) -> MethodSettings:
        """Return a method's checked settings, with those of the methods that it is `based_on`."""
        check_choice("method", "method", name, self.blocks)
        return validate(MethodSettings, self._keys_of(name), self.source, "methods", name)

    def resolve(self, name: str | None, settings: Mapping[str, Any]) -> tuple[str, MethodSettings]:
        """Return a method's name, and its settings with the caller's changes.

        Args:
            name: The method. By default it is `DEFAULT`, or `NEURAL` if something was changed that only
                that one would heed.
            settings: The changes. The files that they name are looked for in the working folder.
        """
        if name is None:
            name = NEURAL if self._is_meant_to_be_neural(settings) else DEFAULT
        keys = merge(self[name].model_dump(), with_code_in(Path(), settings))
        return name, validate(MethodSettings, keys, "settings")

    def _is_meant_to_be_neural(self, settings: Mapping[str, Any]) -> bool:
        if settings.get("representation") == "network":
            return True
        if any(key in settings for key in NETWORK_KEYS):
            return True
        shipped = Methods.shipped()
        return self[NEURAL] != shipped[NEURAL] and self[DEFAULT] == shipped[DEFAULT]

    def _keys_of(self, name: str, derived: tuple[str, ...] = ()) -> dict[str, Any]:
        """Return a method's keys laid over its base's. `derived` are the methods that led to this one."""
        keys = with_code_in(self.source.parent, self.blocks[name])
        base = keys.pop("based_on", None)
        if base is None:
            return keys
        place = f"{self.source}: methods.{name}.based_on"
        check_choice(place, "method", base, self.blocks)
        if base in (name, *derived):
            raise InputError(f"{place}: '{base}' leads back to '{name}'")
        return merge(self._keys_of(base, (*derived, name)), keys)
