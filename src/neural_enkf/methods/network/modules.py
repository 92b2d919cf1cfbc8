"""Networks as torch modules, whose weights go to and from a member's row."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch

from neural_enkf.methods.network.kernel import SATURATION


@contextmanager
def one_torch_thread() -> Iterator[None]:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


class FieldModule(torch.nn.Module):
    """From places (point, axis) to values (point, variable), of which some are kept positive."""

    positive: torch.Tensor

    def __init__(self, positive: tuple[bool, ...]) -> None:
        super().__init__()
        self.register_buffer("positive", torch.tensor(positive))

    def raw(self, places: torch.Tensor) -> torch.Tensor:
        raise NotImplementedError

    def forward(self, places: torch.Tensor) -> torch.Tensor:
        raw = self.raw(places)
        return torch.where(
            self.positive, torch.nn.functional.softplus(raw.clamp(min=-float(SATURATION))), raw
        )

    def tensors(self) -> list[torch.Tensor]:
        """Those of the row, in its order."""
        return [parameter for parameter in self.parameters() if parameter.requires_grad]

    def row(self) -> np.ndarray:
        return torch.cat([tensor.detach().reshape(-1) for tensor in self.tensors()]).cpu().numpy()

    @torch.no_grad()
    def load_row(self, row: np.ndarray) -> None:
        tensors = self.tensors()
        parts = torch.tensor(row, dtype=torch.float32).split([tensor.numel() for tensor in tensors])
        for tensor, part in zip(tensors, parts, strict=True):
            tensor.copy_(part.view(tensor.shape))


class Perceptron(FieldModule):
    """The built-in network, with its weights laid out as the fused kernel has them."""

    def __init__(self, shapes: Sequence[tuple[int, int]], positive: tuple[bool, ...]) -> None:
        super().__init__(positive)
        self.shapes = shapes
        self.weights = torch.nn.Parameter(torch.zeros(sum(rows * columns for rows, columns in shapes)))

    def raw(self, places: torch.Tensor) -> torch.Tensor:
        values = places
        for depth, layer in enumerate(self.weights.split([rows * columns for rows, columns in self.shapes])):
            matrix = layer.view(self.shapes[depth])
            values = torch.addmm(matrix[-1], values.relu() if depth else values, matrix[:-1])
        return values


class Shifted(FieldModule):
    """Any module, behind a shift of the places. The shift begins the row, and only the alignment sets it."""

    shift: torch.Tensor

    def __init__(self, inner: torch.nn.Module, dimensions: int, positive: tuple[bool, ...]) -> None:
        super().__init__(positive)
        self.inner = inner
        self.register_buffer("shift", torch.zeros(dimensions))

    def raw(self, places: torch.Tensor) -> torch.Tensor:
        return self.inner(places + self.shift)

    def tensors(self) -> list[torch.Tensor]:
        return [self.shift, *super().tensors()]
