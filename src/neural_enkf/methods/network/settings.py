"""What a config file can set about a network and its training. docs/configuration.md explains each key."""

from typing import Annotated, Any, Literal, Self

from pydantic import model_validator

from neural_enkf.methods.part_names import PART_SERIALIZER, part_validator
from neural_enkf.support.schema import Count, Positive, Settings

# The defaults in one, two and three dimensions.
# In 1D a looser target leaves the RMSE as it is, but smears the contact discontinuity.
LOSS_TARGETS = (3e-6, 4e-5, 1e-4)
BATCH_SIZES = (64, 96, 96)

StrategyName = Annotated[
    Any, part_validator("ideas.py:random_order", "chain", "independent", "random"), PART_SERIALIZER
]


class Shape(Settings):
    """The size of the built-in network: its number of hidden layers, and of units in each."""

    hidden_layers: Count
    width: Count


def default_shape(dimensions: int) -> Shape:
    """Return the paper's network for the shock tube in 1D, and that for the blast wave above."""
    if dimensions == 1:
        return Shape(hidden_layers=4, width=64)
    return Shape(hidden_layers=6, width=100)


def default_loss_target(dimensions: int) -> float:
    """Return the mean squared error of the scaled fields at which a fit stops."""
    return LOSS_TARGETS[min(dimensions, 3) - 1]


def default_batch_size(dimensions: int) -> int:
    """Return the number of points in each step of the tuned recipe."""
    return BATCH_SIZES[min(dimensions, 3) - 1]


class Training(Settings):
    """The block `training` of a method. A value of None is chosen from the number of space dimensions."""

    strategy: StrategyName = "chain"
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
        """Return a copy in which each None has become the default for so many space dimensions."""
        chosen = {
            "loss_target": self.loss_target or default_loss_target(dimensions),
            "batch_size": self.batch_size or default_batch_size(dimensions),
        }
        return self.model_copy(update=chosen)

    @property
    def target(self) -> float:
        """The loss target, once `for_dimensions` has chosen it."""
        assert self.loss_target is not None, "call for_dimensions first"
        return self.loss_target

    @property
    def batch(self) -> int:
        """The batch size, once `for_dimensions` has chosen it."""
        assert self.batch_size is not None, "call for_dimensions first"
        return self.batch_size
