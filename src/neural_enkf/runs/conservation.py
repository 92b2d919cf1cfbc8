"""Find the totals that a run's model keeps, hold changes of the members to them, and book what is left.

1. Every quantity that the model may conserve gets an account in the members' ledger.
2. Each forecast is watched. An account is closed for good once a forecast changes its total.
3. Model error leaves each member its totals. A smoother's blend of the members blends their totals too.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from neural_enkf.ensembles.datasets.fields import Field
from neural_enkf.ensembles.datasets.shared import volume_guesses
from neural_enkf.ensembles.ensemble import Ensemble
from neural_enkf.ensembles.laws.cell_laws import MemberValues
from neural_enkf.ensembles.laws.quantities import (
    NamedValues,
    Quantity,
    amounts,
    conservation,
    field_itself,
    gas_quantities,
)
from neural_enkf.ensembles.laws.totals import Total
from neural_enkf.ensembles.problem import Problem
from neural_enkf.errors import InputError
from neural_enkf.methods.filter import Analysis
from neural_enkf.models.protocol import BareFields, Model, State
from neural_enkf.runs.analysis.changes import Request, change_problem
from neural_enkf.runs.cases.experiment import Experiment
from neural_enkf.runs.ledger import Account, kept_accounts
from neural_enkf.runs.members import Members
from neural_enkf.runs.steps import Plan
from neural_enkf.sensors.reader import StateReader, stored_name

WATCHED = 3  # members, of which most must agree, so that one member's mishap closes no account
TOLERANCE = 1e-8  # of a restored total; the states of the built-in models hold fewer digits
PROBE = 1e-3  # the step by which the slope of a total is measured, as a density need not be linear
LEAST_SHARE = 0.5  # of the lowest old total, below which no blend takes a positive one

MakeMembers = Callable[[Ensemble], Analysis]


class Conservation:
    """Keeps the books of one run's totals. All that it learns is in `Members.ledger`, and so is saved.

    Args:
        experiment: The run's settings.
        plan: It knows each member's parameters.
        model: It may declare its quantities. If not, each of its fields is one.
        reader_of: Returns a reader for states like a given one.

    Attributes:
        is_wanted: Whether the run looks for totals at all.
    """

    def __init__(
        self, experiment: Experiment, plan: Plan, model: Model, reader_of: Callable[[xr.Dataset], StateReader]
    ) -> None:
        self.plan = plan
        self.model = model
        self._reader_of = reader_of
        self._reader: StateReader | None = None
        case = experiment.case
        self._is_users_model = case.model.is_users_code
        method = experiment.method
        is_plain_benchmark = case.is_benchmark and not method.reruns and not method.model_error
        self.is_wanted = method.changes_states and case.guesses_laws and not is_plain_benchmark

    # Watching the forecasts.

    def watched(
        self, cycle: int, start: Members, end: Members, problem: Problem, first_states: Mapping[int, State]
    ) -> Members:
        """Return the members at a forecast's `end`, with what that forecast has shown in their ledger.

        Args:
            cycle: The cycle, counted from 1.
            start: The members before the forecast.
            end: Those that are left after it.
            problem: Any ensemble of this run, for its grid.
            first_states: In the first cycle, the states that some members began with, by their numbers.
        """
        # What comes after the last reading must not change a smoother's analyses.
        if not self.is_wanted or cycle > self.plan.series.used_cycles:
            return end
        ledger = self._opened(end, problem) if end.ledger is None else end.ledger
        if not ledger:
            return replace(end, ledger=[])

        earlier_states = start.by_number if start.states else first_states
        verdicts = []
        for index, number in enumerate(end.numbers[:WATCHED].tolist()):
            if number in earlier_states:
                verdicts.append(self._verdicts(ledger, end, index, earlier_states[number]))
        if not verdicts:
            return replace(end, ledger=ledger)

        open_accounts = []
        for account, verdict in zip(ledger, np.median(verdicts, axis=0), strict=True):
            # A first state may lack what the solver derives from it, so it closes no account.
            if verdict < 0 and start.states:
                continue
            open_accounts.append(replace(account, is_kept=True) if verdict > 0 else account)
        return replace(end, ledger=open_accounts)

    def _opened(self, members: Members, problem: Problem) -> list[Account]:
        """Return an account for each quantity, and for each guess at its volumes."""
        fields = _fields_by_name(problem)
        no_changes = np.zeros(len(self.plan.series.times))
        guesses = {}
        ledger = []
        for quantity in self._quantities(members, 0).values():
            if quantity.volumes is not None:
                ledger.append(Account(quantity.name, None, no_changes))
            elif quantity.field in fields:
                site = fields[quantity.field].site
                if site not in guesses:
                    guesses[site] = list(volume_guesses(site, problem.shared(site)))
                ledger += [Account(quantity.name, volumes, no_changes) for volumes in guesses[site]]
        return ledger

    def _verdicts(self, ledger: Sequence[Account], end: Members, index: int, earlier: State) -> list[int]:
        """Return what one member's forecast says of each account, as `conservation` does."""
        try:
            before = self._amounts(ledger, end, index, earlier)
        except InputError:  # a first state need not have the form of the later ones
            return [0] * len(ledger)
        after = self._amounts(ledger, end, index, end.states[index])
        return [conservation(*pair) for pair in zip(before, after, strict=True)]

    # Holding a change to the totals.

    def totals(self, problem: Problem, members: Members) -> list[list[Total]]:
        """Return, for each of a problem's members, the laws that its kept totals stay as they are."""
        accounts = kept_accounts(members.ledger)
        if not accounts:
            return []
        fields = _fields_by_name(problem)
        by_member = []
        for index in range(members.numbers.size):
            quantities = self._quantities(members, index)
            totals = []
            for account in accounts:
                quantity = quantities[account.name]
                if all(name in fields and not fields[name].is_angle for name in quantity.inputs):
                    totals.append(_total_of(quantity, _volumes_of(account, quantity), fields))
            by_member.append(totals)
        return by_member

    def disturbed(
        self, problem: Problem, add_error: MakeMembers, request: Request, members: Members, names: list[str]
    ) -> Members:
        """Return the members with model error, each with the totals that it had.

        Args:
            problem: The members' states.
            add_error: Makes the new members from the old ones.
            request: The method, the cycle, and whom to warn.
            members: Those whose states the problem holds.
            names: The parameters whose scores `add_error` is given too, as the ensemble's last ones.
        """
        prior = self.plan.prior
        scores = prior.scores(members.parameters, names)
        change = change_problem(
            problem, add_error, request, scores, True, lambda _: self.totals(problem, members)
        )
        changed = members.analysed(problem, change, prior.updated(members.parameters, names, change.extra))
        return self.booked(request.context.cycle, members, changed)

    def blended(
        self, problem: Problem, blend: MakeMembers, request: Request, members: Members, names: list[str]
    ) -> Members:
        """Return blends of the members, each with the same blend of their totals. See `disturbed`.

        A blend through the warp is not linear in the fields, so it would not do that by itself. The totals
        are therefore blended as if they were parameters, and the new fields are then made to have them.
        """
        prior = self.plan.prior
        old_totals = []
        for index, totals in enumerate(self.totals(problem, members)):
            fields = {field: field.values[index] for field in problem.state.fields}
            old_totals.append([total.of(fields) for total in totals])
        count = len(old_totals[0]) if old_totals else 0
        scores = prior.scores(members.parameters, names)
        if count:
            scores = np.array(old_totals) if scores is None else np.hstack([old_totals, scores])

        def parameters_in(extra: np.ndarray | None) -> np.ndarray:
            if extra is None or not names:
                return members.parameters
            return prior.updated(members.parameters, names, extra[:, count:])

        def new_totals(extra: np.ndarray | None) -> list[list[Total]]:
            if extra is None or not count:
                return []
            by_member = self.totals(problem, replace(members, parameters=parameters_in(extra)))
            return _with_values(by_member, extra[:, :count], lowest=np.min(old_totals, axis=0))

        change = change_problem(problem, blend, request, scores, False, new_totals)
        changed = members.analysed(problem, change, parameters_in(change.extra))
        return self.booked(request.context.cycle, members, changed)

    # Booking.

    def booked(self, cycle: int, before: Members, after: Members) -> Members:
        """Return the members `after` a change in a cycle, with its effect on the totals in their ledger."""
        if not before.ledger:
            return after
        old_totals, sizes = self._summed(before.ledger, before)
        new_totals, _ = self._summed(before.ledger, after)
        shares = np.divide(new_totals - old_totals, sizes, out=np.zeros_like(sizes), where=sizes > 0)
        ledger = []
        for account, share in zip(before.ledger, shares, strict=True):
            changes = account.changes.copy()
            changes[cycle - 1] = (1 + changes[cycle - 1]) * (1 + share) - 1
            ledger.append(replace(account, changes=changes))
        return replace(after, ledger=ledger)

    def _summed(self, ledger: Sequence[Account], members: Members) -> tuple[np.ndarray, np.ndarray]:
        """Return each account's total over all members, and the same of the density's absolute value."""
        totals = np.zeros(len(ledger))
        sizes = np.zeros(len(ledger))
        for index, state in enumerate(members.states):
            by_account = self._amounts(ledger, members, index, state)
            totals += [held.sum() for held in by_account]
            sizes += [np.abs(held).sum() for held in by_account]
        return totals, sizes

    # Reading the states.

    def _amounts(
        self, ledger: Sequence[Account], members: Members, index: int, state: State
    ) -> list[np.ndarray]:
        """Return each account's amount at each node, in a state of the member with this index."""
        quantities = self._quantities(members, index)
        values = self._fields(state, members)
        by_account = []
        for account in ledger:
            quantity = quantities[account.name]
            by_account.append(amounts(quantity.density(values), _volumes_of(account, quantity)))
        return by_account

    def _quantities(self, members: Members, index: int) -> dict[str, Quantity]:
        """Return the quantities of the member with this index, by their names."""
        quantities = self.model.quantities(self.plan.model_values(members)[int(members.numbers[index])])
        if quantities is None:
            quantities = _quantities_of_fields(self._reader_for(members).problem)
        return {quantity.name: quantity for quantity in quantities}

    def _fields(self, state: State, members: Members) -> NamedValues:
        if isinstance(state.content, BareFields):
            fields = dict(zip(map(str, state.content.form), state.content.values, strict=True))
        elif not self._is_users_model:
            fields = {str(name): state.content.variables[name].values for name in state.content}
        else:
            fields = self._reader_for(members).of_one(state.content)
        return {name: values.ravel().astype(float) for name, values in fields.items()}

    def _reader_for(self, members: Members) -> StateReader:
        if self._reader is None:
            self._reader = self._reader_of(members.states[0].dataset)
        return self._reader


def _quantities_of_fields(problem: Problem) -> list[Quantity]:
    """Return the quantities of a user's model: each field, or what a named gas conserves in its place."""
    gas = problem.gas
    if not gas:
        return [field_itself(stored_name(field)) for field in problem.fields]
    primitive = tuple(map(stored_name, gas.primitive))
    conserved = tuple(map(stored_name, gas.conserved))
    others = [field_itself(stored_name(field)) for field in gas.others]
    return gas_quantities(primitive, conserved, gas.gamma) + others


def _fields_by_name(problem: Problem) -> dict[str, Field]:
    return {stored_name(field): field for field in problem.state.fields}


def _volumes_of(account: Account, quantity: Quantity) -> np.ndarray:
    volumes = quantity.volumes if account.volumes is None else account.volumes
    assert volumes is not None
    return volumes


def _total_of(quantity: Quantity, volumes: np.ndarray, fields: Mapping[str, Field]) -> Total:
    """Return a quantity's total as a law on a problem's fields."""
    inputs = {name: fields[name] for name in quantity.inputs}

    def density(values: MemberValues) -> np.ndarray:
        return quantity.density({name: values[field] for name, field in inputs.items()})

    giving_way = fields[quantity.field]
    return Total(
        quantity.name, density, giving_way, volumes, list(inputs.values()), tolerance=TOLERANCE, probe=PROBE
    )


def _with_values(by_member: list[list[Total]], values: np.ndarray, lowest: np.ndarray) -> list[list[Total]]:
    """Return each member's totals with wanted `values` (member, total), given each one's `lowest` so far."""
    wanted = np.maximum(values, np.where(lowest > 0, LEAST_SHARE * lowest, -np.inf))
    changed = []
    for totals, row in zip(by_member, wanted.tolist(), strict=True):
        changed.append([total._replace(wanted=value) for total, value in zip(totals, row, strict=True)])
    return changed
