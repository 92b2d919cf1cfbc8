"""The members of a run, as one cycle hands them to the next."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import xarray as xr

from neural_enkf.ensembles.formats.conventions import physical
from neural_enkf.ensembles.problem import Problem
from neural_enkf.models.protocol import TRUTH, State
from neural_enkf.runs.analysis.changes import Change
from neural_enkf.runs.ledger import Account


@dataclass(frozen=True)
class Members:
    """All that one cycle hands to the next. The lost members have no part in it.

    Attributes:
        numbers: The members that are left.
        parameters: Their values of the prior's parameters, with the shape (member, parameter).
        states: Their states. There are none before the first forecast.
        truth: The true run's state, if that goes along.
        weights: The networks of the last analysis, for the next fits to start from.
        losses: Why each of the other members was lost.
        cycles_run: How many cycles each member has been run through, with its reruns.
        model_error: The size of the model error that a smoother has found.
        ledger: The totals that the model may keep. It is None until they are looked for.
        estimates: For each of a filter's analyses, what it proposed and the spreads that it left, in the
            scores of the estimated parameters. Each has the shape (2, parameter).
        systematic: Their systematic errors, in their own units, once a filter has added those.
    """

    numbers: np.ndarray
    parameters: np.ndarray
    states: Sequence[State] = ()
    truth: State | None = None
    weights: np.ndarray | None = None
    losses: Sequence[str] = ()
    cycles_run: float = 0
    model_error: float = 0
    ledger: Sequence[Account] | None = None
    estimates: Sequence[np.ndarray] = ()
    systematic: np.ndarray | None = None

    @property
    def datasets(self) -> dict[int, xr.Dataset]:
        """The members' states as Datasets, by their numbers."""
        pairs = zip(self.numbers.tolist(), self.states, strict=True)
        return {number: state.dataset for number, state in pairs}

    @property
    def by_number(self) -> dict[int, State]:
        """All states, with the true run's under TRUTH."""
        states = dict(zip(self.numbers.tolist(), self.states, strict=False))
        if self.truth:
            states[TRUTH] = self.truth
        return states

    def among(self, numbers: np.ndarray) -> "Members":
        """Keep only the members with these numbers."""
        kept = np.isin(self.numbers, numbers)
        states = list(compress(self.states, kept))
        return replace(self, numbers=self.numbers[kept], parameters=self.parameters[kept], states=states)

    def analysed(self, problem: Problem, change: Change, parameters: np.ndarray) -> "Members":
        """Return the members after a `change` of their `problem`, with new `parameters`."""
        new_values = {}
        for name in change.variables:
            variable = change.dataset.variables[name].transpose(problem.members.dimension, ...)
            new_values[name] = physical(variable)
        states = []
        for index, state in enumerate(self.states):
            states.append(state.with_changes({name: values[index] for name, values in new_values.items()}))
        weights = None if change.weights is None else change.weights.astype(np.float32)
        return replace(self, states=states, parameters=parameters, weights=weights)
