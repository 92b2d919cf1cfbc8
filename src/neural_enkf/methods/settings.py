"""What can be set about a method. docs/configuration.md explains each key."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, ValidationInfo, model_validator

from neural_enkf.methods.network.settings import Shape, Training
from neural_enkf.support.schema import Count, NonNegative, Number, Positive, Settings
from neural_enkf.support.user_code import digest_of, source_of


def _names_a_module(given: Any, info: ValidationInfo) -> Any:
    """From Python, it may be the class itself. A stored run's JSON opens even if the file is gone."""
    if given is not None and not callable(given) and info.mode != "json":
        source_of(str(given))
    return given


def _with_numbers(given: Any) -> Any:
    """YAML takes 1e-3 for text, and here no type says otherwise."""
    if type(given) is dict:
        return {key: _with_numbers(value) for key, value in given.items()}
    if type(given) is list:
        return list(map(_with_numbers, given))
    return (
        float(given)
        if isinstance(given, str) and re.fullmatch(r"[-+]?\d+\.?\d*[eE][-+]?\d+", given)
        else given
    )


class ModelError(Settings):
    length: Positive
    std: dict[str, Positive] = Field(default_factory=dict)
    displacement: Positive | None = None

    @model_validator(mode="after")
    def _has_a_size(self) -> Self:
        if not (self.std or self.displacement):
            raise ValueError("needs std or displacement")
        return self


class MethodSettings(Settings):
    representation: Literal["identity", "log", "normal-score", "network"]
    warp: bool = False
    update: Literal["stochastic", "etkf", "particle", "sampled", "none", "smoother", "es-mda"] = "stochastic"
    tempering_steps: Count = 1
    most_runs: Annotated[Count, Field(ge=2)] | None = None
    traces: bool | None = False
    localisation: Positive | Literal["auto"] | None = None
    adaptive_inflation: bool = False
    rotation: bool = False
    inflation: Annotated[Number, Field(ge=1)] = 1.0
    relaxation: Annotated[NonNegative, Field(le=1)] = 0.0
    observation_inflation: Annotated[Number, Field(ge=1)] = 1.0
    model_error: ModelError | None = None
    representation_error: bool = False
    keep_residual: bool = False
    floors: bool = True
    network: Shape | None = None
    module: Annotated[Any, AfterValidator(_names_a_module)] = None
    module_arguments: Annotated[dict[str, Any], AfterValidator(_with_numbers)] = Field(default_factory=dict)
    network_per_variable: bool = False
    mean: Literal["physical", "encoded"] = "physical"
    training: Training = Training()

    @model_validator(mode="after")
    def _particles_are_not_tempered(self) -> Self:
        if self.update == "particle" and self.tempering_steps > 1:
            raise ValueError("tempering_steps must be 1 with update: particle")
        return self

    @model_validator(mode="after")
    def _model_error_meets_an_update(self) -> Self:
        if self.model_error and self.update in ("none", "es-mda"):
            raise ValueError(f"model_error: has no use with update: {self.update}")
        return self

    @model_validator(mode="after")
    def _only_smoothers_rerun(self) -> Self:
        if self.most_runs and not self.reruns:
            raise ValueError("most_runs: has no use, as only a smoother runs a member again")
        if self.traces is not False and not (self.reruns or self.update == "none"):
            raise ValueError("traces: only a smoother uses them, and only update: none records them")
        unheeded = (
            "tempering_steps",
            "localisation",
            "adaptive_inflation",
            "rotation",
            "inflation",
            "relaxation",
        )
        for key in (*unheeded, "observation_inflation") if self.reruns else ():
            if getattr(self, key) != type(self).model_fields[key].default:
                raise ValueError(f"{key}: has no use with update: {self.update}")
        return self

    @model_validator(mode="after")
    def _can_be_localised(self) -> Self:
        if self.localisation in (None, "auto"):
            return self
        if self.representation == "network":
            raise ValueError("localisation: a network's weights have no place; use another representation")
        if self.update not in ("etkf", "sampled"):
            raise ValueError("localisation: needs update: etkf")
        return self

    @model_validator(mode="after")
    def _module_has_a_use(self) -> Self:
        if self.module and self.representation != "network":
            raise ValueError("module: needs representation: network")
        if self.module_arguments and not self.module:
            raise ValueError("module_arguments: has no use without a module")
        return self

    @property
    def assimilates(self) -> bool:
        """Whether the method uses the readings at all."""
        return self.update != "none"

    @property
    def changes_states(self) -> bool:
        """Whether the model may have to start from a state that the method has changed."""
        return self.update not in ("none", "es-mda")

    @property
    def has_networks(self) -> bool:
        """Whether each member is represented by a network's weights."""
        return self.representation == "network"

    @property
    def reruns(self) -> bool:
        return self.update in ("smoother", "es-mda")

    @property
    def runs(self) -> int:
        """The most that each member may take, counted in runs of the whole time."""
        return self.most_runs or (5 if self.update == "es-mda" else 20)

    @property
    def code(self) -> str:
        """A digest of the module's file, so that a change to it is a change to the run."""
        return digest_of(self.module) if self.module else ""

    @property
    def copies(self) -> int:
        """How many arrays of the ensemble's size an analysis holds at once."""
        second_table = self.warp and self.representation != "identity"
        extras = (self.representation == "network") + second_table + 2 * bool(self.model_error)
        return 2 + extras + 10 * (self.relaxation > 0 and self.representation != "network")

    @property
    def held_in_memory_by(self) -> str | None:
        """The setting that needs the whole ensemble at once, if one does."""
        needs = {
            "representation: network": self.representation == "network",
            "relaxation": self.relaxation,
            "model_error": self.model_error,
            "mean: encoded": self.mean == "encoded",
        }
        return next((name for name, is_set in needs.items() if is_set), None)

    @property
    def strategy(self) -> str:
        return self.training.strategy if self.representation == "network" else "none"
