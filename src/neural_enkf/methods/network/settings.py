"""What can be set about a network and its training. docs/configuration.md explains each key."""

from typing import Literal, Self

from pydantic import model_validator

from neural_enkf.support.schema import Count, Positive, Settings


class Shape(Settings):
    hidden_layers: Count
    width: Count


class Training(Settings):
    """A value of None is chosen from the number of space dimensions."""

    strategy: Literal["chain", "independent", "random"] = "chain"
    recipe: Literal["tuned", "published"] = "tuned"
    align: bool = True
    loss_target: Positive | None = None
    learning_rate: Positive = 1e-3
    first_learning_rate: Positive = 3e-3
    max_steps: Count = 3000
    first_max_steps: Count = 8000
    batch_size: Count | None = None
    engine: Literal["fused", "torch"] = "fused"
    device: Literal["cpu", "cuda", "mps", "auto"] = "cpu"

    @model_validator(mode="after")
    def _engine_suits_device(self) -> Self:
        if self.engine == "fused" and self.device != "cpu":
            raise ValueError(f"device: {self.device} needs engine: torch; the fused engine runs on the cpu")
        return self

    def for_dimensions(self, dimensions: int) -> "Training":
        defaults = {
            # In 1D a looser target leaves the RMSE as it is, but smears the contact discontinuity.
            "loss_target": {1: 3e-6, 2: 4e-5}.get(dimensions, 1e-4),
            "batch_size": 64 if dimensions == 1 else 96,
        }
        return self.model_copy(update={k: v for k, v in defaults.items() if getattr(self, k) is None})

    @property
    def target(self) -> float:
        assert self.loss_target is not None, "call for_dimensions first"
        return self.loss_target

    @property
    def batch(self) -> int:
        assert self.batch_size is not None, "call for_dimensions first"
        return self.batch_size


def default_shape(dimensions: int) -> Shape:
    """The paper's networks for the shock tube and for the blast wave."""
    return Shape(hidden_layers=4, width=64) if dimensions == 1 else Shape(hidden_layers=6, width=100)
