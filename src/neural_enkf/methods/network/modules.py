"""Networks as torch modules, whose weights go to and from a member's row."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch

from neural_enkf.methods.network.kernel import SATURATION


@contextmanager
def one_torch_thread() -> Iterator[None]:
    """Hold torch to one thread inside the block, so that its sums always have the same order."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


class FieldModule(torch.nn.Module):
    """A module from places (point, axis) to values (point, variable).

    Attributes:
        positive: For each variable, whether a softplus keeps it positive.
    """

    positive: torch.Tensor

    def __init__(self, positive: tuple[bool, ...]) -> None:
        super().__init__()
        self.register_buffer("positive", torch.tensor(positive))

    def raw(self, places: torch.Tensor) -> torch.Tensor:
        """Return the values before the softplus."""
        raise NotImplementedError

    def forward(self, places: torch.Tensor) -> torch.Tensor:
        """Return the values (point, variable) at the places (point, axis)."""
        raw = self.raw(places)
        softened = torch.nn.functional.softplus(raw.clamp(min=-float(SATURATION)))
        return torch.where(self.positive, softened, raw)

    def row_tensors(self) -> list[torch.Tensor]:
        """Return the tensors that make up a member's row, in its order."""
        return [parameter for parameter in self.parameters() if parameter.requires_grad]

    def row(self) -> np.ndarray:
        """Return the module's weights as one vector."""
        flattened = [tensor.detach().reshape(-1) for tensor in self.row_tensors()]
        return torch.cat(flattened).cpu().numpy()

    @torch.no_grad()
    def load_row(self, row: np.ndarray) -> None:
        """Overwrite the module's weights with those of a vector."""
        tensors = self.row_tensors()
        lengths = [tensor.numel() for tensor in tensors]
        parts = torch.tensor(row, dtype=torch.float32).split(lengths)
        for tensor, part in zip(tensors, parts, strict=True):
            tensor.copy_(part.view(tensor.shape))


class Perceptron(FieldModule):
    """The built-in network, with its weights laid out as the fused kernel has them.

    Args:
        shapes: The shape of each layer's matrix, whose last row is the bias.
        positive: For each variable, whether it must stay positive.
    """

    def __init__(self, shapes: Sequence[tuple[int, int]], positive: tuple[bool, ...]) -> None:
        super().__init__(positive)
        self.shapes = shapes
        self.lengths = [rows * columns for rows, columns in shapes]
        self.weights = torch.nn.Parameter(torch.zeros(sum(self.lengths)))

    def raw(self, places: torch.Tensor) -> torch.Tensor:
        values = places
        for depth, layer in enumerate(self.weights.split(self.lengths)):
            matrix = layer.view(self.shapes[depth])
            bias = matrix[-1]
            if depth > 0:
                values = values.relu()
            values = torch.addmm(bias, values, matrix[:-1])
        return values


class Shifted(FieldModule):
    """Any module, behind a shift of the places. The shift begins the row, and only the alignment sets it.

    Args:
        inner: The module.
        dimensions: The number of axes.
        positive: For each variable, whether it must stay positive.
    """

    shift: torch.Tensor

    def __init__(self, inner: torch.nn.Module, dimensions: int, positive: tuple[bool, ...]) -> None:
        super().__init__(positive)
        self.inner = inner
        self.register_buffer("shift", torch.zeros(dimensions))

    def raw(self, places: torch.Tensor) -> torch.Tensor:
        return self.inner(places + self.shift)

    def row_tensors(self) -> list[torch.Tensor]:
        return [self.shift, *super().row_tensors()]
