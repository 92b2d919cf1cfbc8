"""The methods by name, from the block `methods` of config.yaml."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

from neural_enkf.errors import InputError
from neural_enkf.methods.settings import MethodSettings
from neural_enkf.support.user_code import anchored
from neural_enkf.support.yaml_files import SHIPPED, choose, merge, read_yaml, validate

DEFAULT, NEURAL, SMOOTHER = "morphing", "tempered", "smoother"
NETWORK_KEYS = ("network", "training", "network_per_variable", "keep_residual", "module")


def with_module_in(folder: Path, settings: Mapping[str, Any]) -> dict[str, Any]:
    """A module's file is looked for beside the file that names it."""
    module = settings.get("module")
    return {**settings, "module": anchored(module, folder)} if isinstance(module, str) else dict(settings)


@cache
def _shipped_blocks() -> Mapping[str, Mapping[str, Any]]:
    return read_yaml(SHIPPED / "config.yaml")["methods"]


class Methods:
    """`source` names the blocks in messages."""

    def __init__(self, blocks: Mapping[str, Mapping[str, Any]], source: Path) -> None:
        self.blocks, self.source = blocks, source

    @classmethod
    def shipped(cls) -> "Methods":
        return cls(_shipped_blocks(), SHIPPED / "config.yaml")

    def _settings(self, name: str, heirs: tuple[str, ...] = ()) -> dict[str, Any]:
        settings = with_module_in(self.source.parent, self.blocks[name])
        if (base := settings.pop("based_on", None)) is None:
            return settings
        place = f"{self.source}: methods.{name}.based_on"
        choose(place, "method", base, self.blocks)
        if base in (name, *heirs):
            raise InputError(f"{place}: '{base}' leads back to '{name}'")
        return merge(self._settings(base, (*heirs, name)), settings)

    def __getitem__(self, name: str) -> MethodSettings:
        choose("method", "method", name, self.blocks)
        return validate(MethodSettings, self._settings(name), self.source, "methods", name)

    def resolve(self, name: str | None, settings: Mapping[str, Any]) -> tuple[str, MethodSettings]:
        """With no name, it is the neural filter if something was changed that only that would heed."""
        if name is None:
            shipped = Methods.shipped()
            tuned = self[NEURAL] != shipped[NEURAL] and self[DEFAULT] == shipped[DEFAULT]
            neural = settings.get("representation") == "network" or any(
                key in settings for key in NETWORK_KEYS
            )
            name = NEURAL if neural or tuned else DEFAULT
        return name, validate(
            MethodSettings, merge(self[name].model_dump(), with_module_in(Path(), settings)), "settings"
        )
