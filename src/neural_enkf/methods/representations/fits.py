"""The networks that were fitted to a forecast's members."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from neural_enkf.ensembles.ensemble import Ensemble
from neural_enkf.methods.chains.chain import Chain
from neural_enkf.methods.network.architecture import CoordinateNetwork
from neural_enkf.methods.network.member import MemberFit, Recipe
from neural_enkf.methods.representations.scaling import Scaling


@dataclass(frozen=True)
class Fits:
    """The networks of a forecast.

    Attributes:
        forecast: The members that they were fitted to.
        scaling: From the fields to the networks' outputs.
        inputs: The networks' coordinates (axis, point).
        networks: One network for all variables, or one for each.
        training: The recipe of the fits, with its loss target.
        chain: The order of the fits, and their parents.
        fits: The fits, by network and then by member.
    """

    forecast: Ensemble
    scaling: Scaling
    inputs: np.ndarray
    networks: list[CoordinateNetwork]
    training: Recipe
    chain: Chain
    fits: list[list[MemberFit]]

    @cached_property
    def rows(self) -> np.ndarray:
        """The weights (member, weight) in float64, with one network's after another's."""
        by_network = [[fit.weights for fit in fits] for fits in self.fits]
        return np.hstack(by_network, dtype=float)

    def per_member(self, quantity: str) -> np.ndarray:
        """Return the attribute of `MemberFit` that is named `quantity`, as (network, member)."""
        return np.array([[getattr(fit, quantity) for fit in fits] for fits in self.fits])

    @property
    def losses(self) -> np.ndarray:
        """The loss of each member's worst network."""
        return self.per_member("loss").max(axis=0)

    @property
    def missed(self) -> np.ndarray:
        """Whether each member's fit stopped short of its target."""
        return self.losses > self.training.target

    def fitted(self, member: int) -> np.ndarray:
        """Return a member's fields (variable, point) as its networks reproduce them."""
        scaled = np.concatenate([fits[member].values for fits in self.fits])
        fields = self.scaling.undo(scaled)
        shared = self.forecast.shared
        fields[shared] = self.forecast.fields[0, shared]
        return fields
