"""The paper's checkable claims, each with a test, our measurement and a verdict."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from neural_enkf.cases.config import Config
from neural_enkf.errors import InputError
from neural_enkf.reporting.panels import lacks_left_trapezoid, seconds_in_chain_order, snapshot
from neural_enkf.reporting.tables import figure, markdown
from neural_enkf.runs.results import Result
from neural_enkf.studies.twin import Twin


class Claim(NamedTuple):
    says: str
    test: str
    measured: str
    checks: list[bool] | np.ndarray

    @property
    def verdict(self) -> str:
        return "holds" if all(self.checks) else "**holds in part**" if any(self.checks) else "**fails**"


class Runs:
    def __init__(self, results: list[Result]) -> None:
        self.results = results

    def of(self, case: str, method: str = "chain", variant: str = "baseline") -> list[Result]:
        chosen = [r for r in self.results if r.folder.parts[-4:-1] == (case, variant, method)]
        if not chosen:
            raise InputError(f"matrix.reproduction has no run of {case}, {variant}, {method}")
        return chosen

    def sharing_seeds(self, case: str, method: str = "chain", variant: str = "baseline") -> "Runs":
        """Only the seeds of those runs, so that a comparison with them meets the same draws."""
        seeds = {run.experiment.seed for run in self.of(case, method, variant)}
        return Runs([run for run in self.results if run.experiment.seed in seeds])

    def over_chain(
        self, score: str, case: str, method: str = "chain", variant: str = "baseline"
    ) -> np.ndarray:
        paired = self.sharing_seeds(case, method, variant)
        return paired.average(score, case, method, variant) / paired.average(score, case)

    def median(self, measure: Callable[[Result, str], float], *which: str) -> np.ndarray:
        """Over the seeds, per variable."""
        return np.median([[measure(run, name) for name in run.variables] for run in self.of(*which)], axis=0)

    def average(self, score: str, *which: str) -> np.ndarray:
        return self.median(lambda run, name: run.average(score, name), *which)


def _list(values: np.ndarray | list[float], digits: int = 2) -> str:
    return ", ".join(figure(value, digits) for value in values)


def _fall(score: str) -> Callable[[Result, str], float]:
    return lambda run, name: run.last(score, name) / run.series(score, name)[0]


def _shocks(runs: Runs) -> Iterator[Claim]:
    enkf, chain = (runs.average("roughness", "tanh", method) for method in ("enkf", "chain"))
    yield Claim(
        "The EnKF oscillates at the tanh step, and the neural EnKF does not",
        "roughness above 1.15, and below it",
        f"`enkf` {_list(enkf, 3)}; `chain` {_list(chain, 3)}",
        [enkf[0] > 1.15, chain[0] < 1.15],
    )
    apart, enkf, chain = (runs.average("rmse", "tanh", method) for method in ("independent", "enkf", "chain"))
    yield Claim(
        "Independent training is worse than the EnKF",
        "higher RMSE on tanh",
        f"`independent` {_list(apart)}; `enkf` {_list(enkf)}; `chain` {_list(chain)}",
        apart > enkf,
    )
    rough = runs.median(lambda run, name: run.series("roughness", name)[1], "sod", "enkf")
    negative = [bool(min(run.states.rho.min(), run.states.p.min()) < 0) for run in runs.of("sod", "enkf")]
    yield Claim(
        "On Sod the EnKF oscillates and goes negative",
        "first roughness above 1.5; a negative rho or p in every run",
        f"roughness {_list(rough)}; negative in {sum(negative)} of {len(negative)} runs",
        [*(rough > 1.5), all(negative)],
    )
    for case in ("sod", "blast"):
        rough, complete = runs.average("roughness", case), [not run.diverged for run in runs.of(case)]
        yield Claim(
            f"On {case} the neural EnKF stays clean and positive",
            "roughness at most 1.15; no run diverges",
            f"roughness {_list(rough, 3)}; {sum(complete)} of {len(complete)} runs complete",
            [*(rough <= 1.15), all(complete)],
        )


def _missing_trapezoid(run: Result, _name: str) -> float:
    """The last error of the members that began without it, over that of the others."""
    lacking = lacks_left_trapezoid(run)
    fields, truth = snapshot(run, "u", int(run.states.cycle[-1]), "analysis")
    errors = np.sqrt(((fields - truth) ** 2).mean("x").values)
    return errors[lacking].mean() / errors[~lacking].mean()


def _convergence(runs: Runs) -> Iterator[Claim]:
    for case, method in (
        ("burgers", "chain"),
        ("sod", "chain"),
        ("blast", "chain"),
        ("blast", "chain-tight"),
    ):
        where = f"On {case}" if method == "chain" else f"On {case}, at the authors' loss target (`{method}`),"
        fall = runs.median(_fall("rmse"), case, method)
        missed = np.concatenate([run.states.fit_missed.values.ravel() for run in runs.of(case, method)])
        yield Claim(
            f"{where} the error falls and stays low",
            "last RMSE below half the first forecast's",
            f"ratio {_list(fall)}; mean RMSE {_list(runs.average('rmse', case, method))}"
            + f"; {missed.sum()} of {missed.size} fits missed the target" * (method != "chain"),
            fall < 0.5,
        )
        ratio = runs.median(lambda run, name: run.last("rmse", name) / run.last("spread", name), case, method)
        overall = runs.median(
            lambda run, name: run.average("rmse", name) / run.average("spread", name), case, method
        )
        yield Claim(
            f"{where} the RMSE is close to the spread",
            "last RMSE over spread from 0.5 to 2",
            f"{_list(ratio)} (over all cycles: {_list(overall)})",
            (ratio >= 0.5) & (ratio <= 2),
        )
    late = runs.median(lambda run, name: run.last("rmse", name), "burgers")
    enkf = runs.median(lambda run, name: run.last("rmse", name), "burgers", "enkf")
    pairs = list(zip(runs.of("burgers"), runs.of("burgers", "enkf"), strict=False))
    behind = sum(ours.last("rmse", "u") > 1.3 * theirs.last("rmse", "u") for ours, theirs in pairs)
    yield Claim(
        "On burgers the fitting error is negligible, in late cycles too",
        "last RMSE within 1.3 times the EnKF's, which fits nothing: in the median, and on each seed",
        f"`chain` {_list(late)}; `enkf` {_list(enkf)}; `chain` is over the bound on {behind} "
        f"of {len(pairs)} seeds",
        [late[0] <= 1.3 * enkf[0], behind == 0],
    )
    ratio = runs.median(_missing_trapezoid, "burgers")
    yield Claim(
        "Members that lack the left trapezoid recover it",
        "their last error within 1.5 times the other members'",
        f"ratio {_list(ratio)}",
        ratio <= 1.5,
    )
    fall = runs.median(_fall("spread"), "sod")
    yield Claim(
        "On Sod the density converges last",
        "its spread falls least, against u and against p",
        f"last spread over the first forecast's: {_list(fall)}",
        fall[0] > fall[1:],
    )


def _observations(runs: Runs, config: Config) -> Iterator[Claim]:
    def relative(score: str, variant: str) -> float:
        return float(np.mean(runs.over_chain(score, "sod", "chain", variant)))

    for says, variants, sign in (
        ("Stronger observations shrink the spread", ("A1", "B2", "C2"), -1),
        ("Weaker observations widen it", ("A2", "B1", "C1"), 1),
    ):
        spreads = np.array([relative("spread", variant) for variant in variants])
        test = "spread over the baseline's, averaged over the variables"
        yield Claim(says, test, f"{', '.join(variants)}: {_list(spreads, 3)}", sign * (spreads - 1) > 0)
    errors = [relative("rmse", variant) for variant in ("A2", "B1", "C1")]
    test = "B1 has the highest RMSE over the baseline's"
    yield Claim(
        "Fewer sensors hurt most", test, f"A2, B1, C1: {_list(errors, 3)}", [errors[1] == max(errors)]
    )

    ends = [Twin(config.case("sod"), run.experiment.seed).sensitivity()[-1][1] for run in runs.of("sod")]
    spread = np.median([np.sqrt(states[:, -1].var(axis=0, ddof=1).mean()) for states in ends])
    says = "A spread of 0.1 in the left density gives about 0.01 in the pressure"
    yield Claim(says, "from 0.005 to 0.02", figure(spread), [0.005 <= spread <= 0.02])


def _training(runs: Runs) -> Iterator[Claim]:
    seconds = np.array([seconds_in_chain_order(run)[[0, -1]] for run in runs.of("sod", "published")])
    first, others = np.median(seconds[..., 0], axis=0), np.median(seconds[..., 1:].mean(axis=-1), axis=0)
    yield Claim(
        "Warm starts cut the training time, most of all late",
        "with `published` on Sod, others take under half the first member's time, and less in the last cycle",
        f"first member over the others' mean, in the first and last cycle: {_list(first / others)}",
        [*(others < first / 2), others[1] < others[0]],
    )
    for says, case, method in (
        ("Our `chain` agrees with `published` on tanh", "tanh", "published"),
        ("Our `chain` agrees with `published` on Sod", "sod", "published"),
        ("A deeper and wider network does about as well on Sod", "sod", "chain-large"),
    ):
        ours, theirs = (
            runs.sharing_seeds(case, method).average("rmse", case),
            runs.average("rmse", case, method),
        )
        measured = f"`chain` {_list(ours)}; `{method}` {_list(theirs)}"
        yield Claim(
            says, "RMSE within a factor of 1.25", measured, np.abs(np.log(ours / theirs)) <= np.log(1.25)
        )

    split = "sod", "chain-per-variable"
    rmse, rough = (runs.over_chain(score, *split) for score in ("rmse", "roughness"))
    diverged = sum(run.diverged for run in runs.of(*split))
    yield Claim(
        "One network per variable is less stable on Sod",
        "a run diverges, or RMSE or roughness is 10% above `chain`'s",
        f"{diverged} diverged; RMSE ratio {_list(rmse, 3)}; roughness ratio {_list(rough, 3)}",
        [diverged > 0 or max(*rmse, *rough) > 1.1],
    )

    def steepening(run: Result, name: str) -> float:
        last = run.states.isel(cycle=-1).sel(stage="analysis")
        return float(
            np.abs(np.diff(last[f"{name}_mean"])).max() / np.abs(np.diff(last[name].mean("member"))).max()
        )

    sharper = runs.median(steepening, "sod", "chain-weight-mean")
    rmse = runs.over_chain("rmse", "sod", "chain-weight-mean")
    yield Claim(
        "The mean taken in weight space is sharper",
        "its steepest slope at the end of Sod, over the usual mean's",
        f"{_list(sharper)} (RMSE ratio {_list(rmse, 3)})",
        sharper > 1,
    )


def claims_table(results: list[Result], config: Config) -> str:
    runs = Runs(results)
    claims = [*_shocks(runs), *_convergence(runs), *_observations(runs, config), *_training(runs)]
    return markdown(
        ["Claim", "Our test", "Measured", "Verdict"], [(*claim[:3], claim.verdict) for claim in claims]
    )
