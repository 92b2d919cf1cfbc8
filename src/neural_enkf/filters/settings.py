"""What can be set about a method. docs/configuration.md explains each key."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from neural_enkf.network.settings import Shape, Training
from neural_enkf.schema import Count, NonNegative, Number, Positive, Settings


class ModelError(Settings):
    length: Positive
    std: Annotated[dict[str, Positive], Field(min_length=1)]


class Method(Settings):
    representation: Literal["identity", "log", "normal-score", "network"]
    warp: bool = False
    update: Literal["stochastic", "etkf", "particle", "sampled", "none"] = "stochastic"
    tempering_steps: Count = 1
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
        if self.model_error and self.update == "none":
            raise ValueError("model_error: has no use with update: none")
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

    @property
    def copies(self) -> int:
        """How many arrays of the ensemble's size an analysis holds at once."""
        second_table = self.warp and self.representation != "identity"
        extras = (self.representation == "network") + second_table + 2 * bool(self.model_error)
        return 2 + extras + 10 * (self.relaxation > 0 and self.representation != "network")

    @property
    def strategy(self) -> str:
        return self.training.strategy if self.representation == "network" else "none"
