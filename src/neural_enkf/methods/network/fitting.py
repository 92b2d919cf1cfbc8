"""Fit a network to every member of an ensemble."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

import numpy as np

from neural_enkf.methods.chains.chain import Chain
from neural_enkf.methods.chains.tree import Tree
from neural_enkf.methods.network.architecture import CoordinateNetwork, Network
from neural_enkf.methods.network.engine import Engine, FusedDescent
from neural_enkf.methods.network.member import FitTask, MemberFit, Recipe
from neural_enkf.support.importing import slow_import


def fit_chain(
    network: CoordinateNetwork,
    inputs: np.ndarray,
    targets_of: Callable[[int], np.ndarray],
    chain: Chain,
    recipe: Recipe,
    *,
    random_for: Callable[[int], np.random.Generator],
    earlier: np.ndarray | None = None,
    fused: bool = True,
    device: str = "cpu",
    threads: int = 1,
    on_fit: Callable[[], None] = lambda: None,
) -> list[MemberFit]:
    """Fit the members along a chain, and return the fits by member.

    Args:
        network: The network that each member gets weights for.
        inputs: The coordinates (axis, point), in float32.
        targets_of: Returns a member's values to fit (variable, point), in float32.
        chain: The order of the fits, and the parent that each starts from.
        recipe: How one member is fitted, with its defaults chosen by `for_dimensions`.
        random_for: Returns a member's own random generator.
        earlier: The weights (member, weight) of the last analysis, if there was one.
        fused: Whether the built-in network takes the fused engine. Any other takes the torch engine.
        device: Where the torch engine runs.
        threads: How many members the fused engine may fit at once.
        on_fit: Called after each member's fit.
    """

    def fit_member(engine: Engine, member: int, parent: MemberFit | None) -> MemberFit:
        task = FitTask(network, inputs, targets_of(member), engine, random_for(member))
        earlier_weights = None if earlier is None else earlier[member]
        return recipe.fit(task, parent, earlier_weights)

    with ExitStack() as stack:
        # The fused engine needs no torch, so spare threads fit during the seconds that torch takes to load.
        tree = None
        if fused and isinstance(network, Network):
            tree = Tree(chain, partial(fit_member, FusedDescent), threads)
            stack.callback(tree.close)
        with slow_import():
            from neural_enkf.methods.network.trainer import ChainModule, FusedChainModule, walk_chain

        module = ChainModule(network.module(), fit_member) if tree is None else FusedChainModule(tree)
        return walk_chain(chain, module, device, on_fit)
