"""The neural EnKF's representation: a member is the weights of a network fitted to it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from neural_enkf.filters.ensemble import Ensemble
from neural_enkf.filters.representations import EVERYWHERE, Points
from neural_enkf.filters.scaling import Scaling, scale_coordinates
from neural_enkf.filters.settings import Method
from neural_enkf.network.architecture import Network
from neural_enkf.network.chain import NO_PARENT, build_chain
from neural_enkf.network.fitting import fit_chain
from neural_enkf.network.settings import default_shape
from neural_enkf.parallel import thread_map
from neural_enkf.randomness import generator

# A member that the update moves by this many times its own misfit keeps half of that misfit.
RESIDUAL_REACH = 10.0


@dataclass(frozen=True)
class Context:
    """What an analysis needs besides its data and its method."""

    seed: int = 0
    cycle: int = 0
    threads: int = 1
    earlier_weights: np.ndarray | None = None
    on_progress: Callable[[float], None] = lambda share: None


class NetworkWeights:
    def __init__(self, forecast: Ensemble, method: Method, context: Context) -> None:
        dimensions, (members, variables, _) = len(forecast.coordinates), forecast.fields.shape
        self.forecast, self.threads = forecast, context.threads
        self.training = method.training.for_dimensions(dimensions)
        published = self.training.recipe == "published"
        self.scaling = Scaling.of(forecast)
        self.inputs = scale_coordinates(forecast.coordinates, low=0 if published else -1)
        targets = self.scaling.apply(forecast.fields).astype(np.float32)
        # What all members share, such as a river bed, has nothing to update and would hinder the fit.
        self.shared = (forecast.fields[1:] == forecast.fields[0]).all(axis=(0, 2))
        targets[:, self.shared] = 1

        groups = [slice(i, i + 1) for i in range(variables)] if method.network_per_variable else [slice(None)]
        shape = method.network or default_shape(dimensions)
        self.networks = [Network(dimensions, shape, forecast.positive[group]) for group in groups]

        # The paper measures distance in the fields' own units; scaled fields make it free of them.
        self.chain = build_chain((forecast.fields if published else targets).reshape(members, -1))
        earlier = context.earlier_weights
        if self.training.strategy == "independent":
            self.chain, earlier = self.chain._replace(parents=np.full(members, NO_PARENT)), None
        if earlier is not None and earlier.shape != (members, len(groups) * self.networks[0].parameter_count):
            earlier = None

        self.fits = [
            fit_chain(
                network,
                self.inputs,
                np.ascontiguousarray(targets[:, group]),
                self.chain,
                self.training,
                random_for=partial(generator, context.seed, f"fit {index}", context.cycle),
                earlier=None if earlier is None else np.split(earlier, len(groups), axis=1)[index],
                threads=context.threads,
                on_fit=lambda: context.on_progress(1 / (members * len(groups))),
            )
            for index, (network, group) in enumerate(zip(self.networks, groups, strict=True))
        ]
        self.rows = np.hstack([[fit.weights for fit in fits] for fits in self.fits], dtype=float)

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

    @cached_property
    def fitted(self) -> np.ndarray:
        """The forecast as the networks reproduce it."""
        fields = self.scaling.undo(np.concatenate(list(self.per_member("values")), axis=1))
        fields[:, self.shared] = self.forecast.fields[0, self.shared]
        return fields

    def decode(self, rows: np.ndarray, points: Points = EVERYWHERE) -> np.ndarray:
        inputs = np.ascontiguousarray(self.inputs[:, points])
        fields = np.empty((len(rows), len(self.forecast.positive), inputs.shape[1]))

        def decode_member(member: int) -> None:
            parts = zip(self.networks, np.split(rows[member], len(self.networks)), strict=True)
            fields[member] = self.scaling.undo(np.concatenate([net.predict(w, inputs) for net, w in parts]))

        thread_map(decode_member, range(len(rows)), self.threads)
        fields[:, self.shared] = self.forecast.fields[0, self.shared][:, points]
        return fields

    def restore_residuals(self, analysis: np.ndarray) -> None:
        """Give back, in place, what the fit lost, to the members that the update hardly moved.

        Otherwise every cycle would add fitting noise that no observation removes. The residual of a
        member that moved far sits where its shocks no longer are, and is left out.
        """
        positive, fitted = np.array(self.forecast.positive) & ~self.shared, self.fitted

        def restore(member: int) -> None:
            residual = self.forecast.fields[member] - fitted[member]
            moved = self.scaling.mean_square(analysis[member] - fitted[member])
            reach = RESIDUAL_REACH**2 * self.scaling.mean_square(residual) + 1e-300
            # In proportion where a positive variable fell, so that it cannot fall through zero.
            residual[positive] *= np.minimum(1, analysis[member, positive] / fitted[member, positive])
            analysis[member] += reach / (reach + moved) * residual

        thread_map(restore, range(len(analysis)), self.threads)
