"""The kinds of model, and how the keys of a case tell them apart."""

from collections.abc import Collection
from typing import Annotated, Any

from pydantic import BeforeValidator, ValidationInfo

from neural_enkf.models.flow_settings import Flow
from neural_enkf.models.grids import BuiltIn
from neural_enkf.models.settings import Commands, Functions
from neural_enkf.models.tube_settings import Tube
from neural_enkf.models.water_settings import Water
from neural_enkf.support.schema import Settings

# A built-in model's keys stand beside the case's own. This is the key that marks each kind.
BUILT_IN: dict[str, type[BuiltIn]] = {"initial_condition": Flow, "water": Water, "tube": Tube}


def built_in_kind(keys: Collection[str]) -> type[BuiltIn]:
    """Return the kind of model that is marked among the keys of a case with no block `model`."""
    for key, kind in BUILT_IN.items():
        if key in keys:
            return kind
    raise ValueError(f"has no model: it needs one of the keys {', '.join(BUILT_IN)} and model")


def _names_functions(block: Any) -> bool:
    if not isinstance(block, dict):
        return False
    return "python" in block or callable(block.get("start")) or callable(block.get("advance"))


def _as_model_settings(given: Any, info: ValidationInfo) -> Any:
    """Validate the block `model` as one kind, so that a mistake is not reported for every kind."""
    if isinstance(given, Settings):
        return given
    if _names_functions(given):
        return Functions.model_validate(given, context=info.context)
    return Commands.model_validate(given, context=info.context)


AnyModelSettings = Annotated[Flow | Water | Tube | Commands | Functions, BeforeValidator(_as_model_settings)]
