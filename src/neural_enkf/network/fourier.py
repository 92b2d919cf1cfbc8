"""An example of a network of your own: Fourier features (Tancik et al., NeurIPS 2020) before ReLU layers."""

import torch


class FourierFeatures(torch.nn.Module):
    """Three hidden ReLU layers, which see a place and the sines and cosines of random waves there.

    Args:
        inputs: The number of axes.
        outputs: The number of variables.
        waves: The number of random waves.
        scale: The standard deviation of their frequencies, in radians per half of the domain.
        width: The number of units in each hidden layer.
    """

    frequencies: torch.Tensor

    def __init__(
        self, inputs: int, outputs: int, waves: int = 16, scale: float = 6.0, width: int = 64
    ) -> None:
        super().__init__()
        # A buffer is not trained, and so is the same in all members.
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
        """Return the values (point, variable) at places (point, axis)."""
        phases = places @ self.frequencies
        features = torch.cat([places, phases.sin(), phases.cos()], dim=1)
        return self.layers(features)
