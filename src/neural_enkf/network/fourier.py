"""An example of a network of your own: Fourier features (Tancik et al., NeurIPS 2020) before ReLU layers."""

import torch


class FourierFeatures(torch.nn.Module):
    frequencies: torch.Tensor

    def __init__(
        self, inputs: int, outputs: int, waves: int = 16, scale: float = 6.0, width: int = 64
    ) -> None:
        super().__init__()
        self.register_buffer("frequencies", scale * torch.randn(inputs, waves))
        self.layers = torch.nn.Sequential(
            torch.nn.Linear(inputs + 2 * waves, width),
            torch.nn.ReLU(),
            torch.nn.Linear(width, width),
            torch.nn.ReLU(),
            torch.nn.Linear(width, width),
            torch.nn.ReLU(),
            torch.nn.Linear(width, outputs),
        )

    def forward(self, places: torch.Tensor) -> torch.Tensor:
        phases = places @ self.frequencies
        return self.layers(torch.cat([places, phases.sin(), phases.cos()], dim=1))
