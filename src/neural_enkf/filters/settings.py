"""What can be set about a method. docs/configuration.md explains each key."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from neural_enkf.network.settings import Shape, Training
from neural_enkf.schema import Count, NonNegative, Number, Settings


class Method(Settings):
    representation: Literal["identity", "log", "normal-score", "network"]
    update: Literal["stochastic", "etkf", "particle"] = "stochastic"
    tempering_steps: Count = 1
    inflation: Annotated[Number, Field(ge=1)] = 1.0
    relaxation: Annotated[NonNegative, Field(le=1)] = 0.0
    observation_inflation: Annotated[Number, Field(ge=1)] = 1.0
    representation_error: bool = False
    keep_residual: bool = False
    network: Shape | None = None
    network_per_variable: bool = False
    mean: Literal["physical", "encoded"] = "physical"
    training: Training = Training()

    @model_validator(mode="after")
    def _particles_are_not_tempered(self) -> Self:
        if self.update == "particle" and self.tempering_steps > 1:
            raise ValueError("tempering_steps must be 1 with update: particle")
        return self

    @property
    def strategy(self) -> str:
        return self.training.strategy if self.representation == "network" else "none"
