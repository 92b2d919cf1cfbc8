"""The neural EnKF's encoding: a small network is fitted to each member, and its weights are the row."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from neural_enkf.ensembles.ensemble import Ensemble
from neural_enkf.methods.chains.chain import (
    NO_PARENT,
    Chain,
    Strategy,
    distances_between,
    nearest_neighbour_chain,
)
from neural_enkf.methods.context import Context
from neural_enkf.methods.network.architecture import FIRST_LAYER_SLOPE, CoordinateNetwork, Network
from neural_enkf.methods.network.fitting import fit_chain
from neural_enkf.methods.network.member import Recipe, TunedRecipe
from neural_enkf.methods.network.settings import Shape, default_shape
from neural_enkf.methods.representations.fits import Fits
from neural_enkf.methods.representations.protocol import Representation
from neural_enkf.methods.representations.scaling import Scaling, scale_coordinates
from neural_enkf.methods.representations.weights import NetworkWeights
from neural_enkf.support.parallel import pieces
from neural_enkf.support.randomness import generator

# Makes a network, given the number of axes and whether each of its variables must stay positive.
Architecture = Callable[[int, tuple[bool, ...]], CoordinateNetwork]


@dataclass(frozen=True)
class BuiltInArchitecture:
    """The `Architecture` of ReLU layers.

    Attributes:
        shape: The hidden layers. With None, they are the paper's for the number of axes.
        first_layer_slope: The steepness of the first layer's units in the tuned recipe's fresh start.
    """

    shape: Shape | None = None
    first_layer_slope: float = FIRST_LAYER_SLOPE

    def __call__(self, dimensions: int, positive: tuple[bool, ...]) -> CoordinateNetwork:
        shape = self.shape or default_shape(dimensions)
        return Network(dimensions, shape, positive, self.first_layer_slope)


@dataclass(frozen=True)
class UserArchitecture:
    """The `Architecture` of the user's torch module.

    Attributes:
        module: Its class, or a reference to it such as "network.py:Smooth".
        arguments: The keywords that it is built with, after the numbers of inputs and of outputs.
    """

    module: str | Callable[..., Any]
    arguments: Mapping[str, Any] = field(default_factory=dict)

    def __call__(self, dimensions: int, positive: tuple[bool, ...]) -> CoordinateNetwork:
        from neural_enkf.methods.network.user_network import UserNetwork  # loads torch

        return UserNetwork(self.module, self.arguments, dimensions, positive)


@dataclass(frozen=True)
class NeuralEncoding:
    """The `Encoding` of the neural EnKF (Zhou et al., arXiv 2602.23461).

    Each member's fit starts from its parent's. That keeps all the weights in one valley of the loss, where
    a blend of them moves a shock and does not split it.

    Attributes:
        architecture: Makes the network.
        per_variable: Whether each variable has a network of its own.
        strategy: Chooses the order of the fits, and each member's parent.
        recipe: How one member is fitted.
        fused: Whether the built-in network takes the fused engine, and not the torch engine.
        device: Where the torch engine runs: cpu, cuda, mps or auto.
        keep_residual: Whether a member that the update hardly moves gets back what its fit lost.
        residual_reach: A member that moves by this many times its own residual gets back half of it.
    """

    architecture: Architecture = field(default_factory=BuiltInArchitecture)
    per_variable: bool = False
    strategy: Strategy = nearest_neighbour_chain
    recipe: Recipe = field(default_factory=TunedRecipe)
    fused: bool = True
    device: str = "cpu"
    keep_residual: bool = False
    residual_reach: float = 10.0

    def encode(self, forecast: Ensemble, context: Context) -> Representation:
        """Fit the networks, and return their weights as the rows."""
        residual_reach = self.residual_reach if self.keep_residual else None
        return NetworkWeights(self.fit(forecast, context), residual_reach, context.threads)

    def fit(self, forecast: Ensemble, context: Context) -> Fits:
        """Fit the networks to every member of the forecast."""
        coordinates = forecast.geometry.coordinates
        members, variables, _ = forecast.fields.shape
        recipe = self.recipe.for_dimensions(len(coordinates))
        scaling = Scaling.of(forecast)
        inputs = scale_coordinates(coordinates, low=recipe.lowest_coordinate)

        # Each network has a group of the variables.
        groups = [slice(None)]
        if self.per_variable:
            groups = [slice(variable, variable + 1) for variable in range(variables)]
        networks = [self.architecture(len(coordinates), forecast.positive[group]) for group in groups]
        chain = self._chain(forecast, scaling, context)
        earlier = _earlier_weights(context, chain, networks)

        def targets_of(group: slice, member: int) -> np.ndarray:
            return _targets(forecast.fields[member], scaling, forecast.shared)[group]

        fits = []
        for index, (network, group) in enumerate(zip(networks, groups, strict=True)):
            member_fits = fit_chain(
                network,
                inputs,
                partial(targets_of, group),
                chain,
                recipe,
                random_for=partial(generator, context.seed, f"fit {index}", context.cycle),
                earlier=None if earlier is None else earlier[index],
                fused=self.fused,
                device=self.device,
                threads=context.threads,
                on_fit=partial(context.on_progress, 1 / (members * len(networks))),
            )
            fits.append(member_fits)
        return Fits(forecast, scaling, inputs, networks, recipe, chain, fits)

    def _chain(self, forecast: Ensemble, scaling: Scaling, context: Context) -> Chain:
        members, variables, points = forecast.fields.shape

        def states_at(piece: slice) -> np.ndarray:
            states = forecast.fields[:, :, piece]
            # The paper measures distance in the fields' own units; scaled fields make it free of them.
            if self.recipe.scales_distances:
                states = _targets(states, scaling, forecast.shared)
            return states.reshape(members, -1)

        distances = distances_between(map(states_at, pieces(points, members * variables)))
        return self.strategy(distances, generator(context.seed, "order", context.cycle))


def _targets(fields: np.ndarray, scaling: Scaling, shared: np.ndarray) -> np.ndarray:
    """Return fields (..., variable, point) as the networks are to give them."""
    scaled = scaling.apply(fields).astype(np.float32, copy=False)
    scaled[..., shared, :] = 1  # a variable that all members share needs no update, and would hinder the fit
    return scaled


def _earlier_weights(
    context: Context, chain: Chain, networks: list[CoordinateNetwork]
) -> list[np.ndarray] | None:
    """Return each network's weights (member, weight) after the last analysis, if a fit may start there."""
    weights = context.earlier_weights
    if weights is None:
        return None
    if (chain.parents == NO_PARENT).all():  # the fits are to be independent, and the update has linked these
        return None
    if weights.shape != (len(chain.order), len(networks) * networks[0].parameter_count):
        return None
    return np.split(weights, len(networks), axis=1)
