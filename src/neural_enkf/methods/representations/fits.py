"""The networks that are fitted to a forecast's members."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from neural_enkf.ensembles.ensemble import Ensemble
from neural_enkf.methods.chains.chain import NO_PARENT, Chain, build_chain, random_chain
from neural_enkf.methods.context import Context
from neural_enkf.methods.network.architecture import Form, Network
from neural_enkf.methods.network.fitting import fit_chain
from neural_enkf.methods.network.member import MemberFit
from neural_enkf.methods.network.settings import Training, default_shape
from neural_enkf.methods.representations.scaling import Scaling, scale_coordinates
from neural_enkf.methods.settings import MethodSettings
from neural_enkf.support.parallel import pieces
from neural_enkf.support.randomness import generator


@dataclass(frozen=True)
class Fits:
    """The networks of a forecast."""

    forecast: Ensemble
    scaling: Scaling
    inputs: np.ndarray
    networks: list[Form]  # one, or one per variable
    training: Training
    chain: Chain
    fits: list[list[MemberFit]]  # by network and member

    @cached_property
    def rows(self) -> np.ndarray:
        return np.hstack([[fit.weights for fit in fits] for fits in self.fits], dtype=float)

    def per_member(self, quantity: str) -> np.ndarray:
        """An attribute of the fits, as (network, member)."""
        return np.array([[getattr(fit, quantity) for fit in fits] for fits in self.fits])

    @property
    def losses(self) -> np.ndarray:
        return self.per_member("loss").max(axis=0)

    @property
    def missed(self) -> np.ndarray:
        """Whether each member's fit stopped short of its target."""
        return self.losses > self.training.target

    def fitted(self, member: int) -> np.ndarray:
        """A member of the forecast, as its networks reproduce it."""
        fields = self.scaling.undo(np.concatenate([fits[member].values for fits in self.fits]))
        fields[self.forecast.shared] = self.forecast.fields[0, self.forecast.shared]
        return fields


def _form(method: MethodSettings, dimensions: int, positive: tuple[bool, ...]) -> Form:
    if method.module is None:
        return Network(dimensions, method.network or default_shape(dimensions), positive)
    from neural_enkf.methods.network.user_network import OwnNetwork  # loads torch

    return OwnNetwork(method.module, method.module_arguments, dimensions, positive)


def fit_networks(forecast: Ensemble, method: MethodSettings, context: Context) -> Fits:
    coordinates, (members, variables, points) = forecast.geometry.coordinates, forecast.fields.shape
    training = method.training.for_dimensions(len(coordinates))
    published = training.recipe == "published"
    scaling = Scaling.of(forecast)
    inputs = scale_coordinates(coordinates, low=0 if published else -1)

    def targets(part: np.ndarray) -> np.ndarray:
        scaled = scaling.apply(part).astype(np.float32, copy=False)
        scaled[..., forecast.shared, :] = 1  # it has nothing to update, and would hinder the fit
        return scaled

    def targets_of(group: slice, member: int) -> np.ndarray:
        return targets(forecast.fields[member])[group]

    groups = [slice(i, i + 1) for i in range(variables)] if method.network_per_variable else [slice(None)]
    networks = [_form(method, len(coordinates), forecast.positive[group]) for group in groups]

    # The paper measures distance in the fields' own units; scaled fields make it free of them.
    parts = (forecast.fields[:, :, own] for own in pieces(points, members * variables))
    chain = build_chain((part if published else targets(part)).reshape(members, -1) for part in parts)
    earlier = context.earlier_weights
    if training.strategy == "independent":
        chain, earlier = chain._replace(parents=np.full(members, NO_PARENT)), None
    if training.strategy == "random":
        chain = random_chain(members, generator(context.seed, "order", context.cycle))
    if earlier is not None and earlier.shape != (members, len(groups) * networks[0].parameter_count):
        earlier = None

    fits = [
        fit_chain(
            network,
            inputs,
            partial(targets_of, group),
            chain,
            training,
            random_for=partial(generator, context.seed, f"fit {index}", context.cycle),
            earlier=None if earlier is None else np.split(earlier, len(groups), axis=1)[index],
            threads=context.threads,
            on_fit=lambda: context.on_progress(1 / (members * len(groups))),
        )
        for index, (network, group) in enumerate(zip(networks, groups, strict=True))
    ]
    return Fits(forecast, scaling, inputs, networks, training, chain, fits)
