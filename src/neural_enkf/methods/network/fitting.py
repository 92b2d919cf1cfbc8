"""Fit a network to every member of an ensemble."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial

import numpy as np

from neural_enkf.methods.chains.chain import Chain
from neural_enkf.methods.chains.tree import Tree
from neural_enkf.methods.network.architecture import Form, Network
from neural_enkf.methods.network.engine import Engine, FusedDescent
from neural_enkf.methods.network.member import Fitter, MemberFit
from neural_enkf.methods.network.settings import Training
from neural_enkf.support.importing import slow_import


def fit_chain(
    network: Form,
    inputs: np.ndarray,
    targets_of: Callable[[int], np.ndarray],
    chain: Chain,
    training: Training,
    *,
    random_for: Callable[[int], np.random.Generator],
    earlier: np.ndarray | None = None,
    threads: int = 1,
    on_fit: Callable[[], None] = lambda: None,
) -> list[MemberFit]:
    """Fit each member's targets (variable, point) over inputs (axis, point); return the fits by member.

    `earlier` (member, parameter) holds the weights of the last analysis, if there was one.
    """

    def fit(engine: Engine, member: int, parent: MemberFit | None) -> MemberFit:
        fitter = Fitter(network, inputs, targets_of(member), training, engine, random_for(member))
        return fitter.fit(parent, None if earlier is None else earlier[member])

    with ExitStack() as stack:
        # The fused engine needs no torch, so spare threads fit during the seconds that it takes to load.
        fused = training.engine == "fused" and isinstance(network, Network)
        tree = (
            stack.enter_context(closing(Tree(chain, partial(fit, FusedDescent), threads))) if fused else None
        )
        with slow_import():
            from neural_enkf.methods.network.trainer import ChainModule, FusedChainModule, walk_chain

        module = FusedChainModule(tree) if tree else ChainModule(network.module(), fit)
        return walk_chain(chain, module, training.device, on_fit)
