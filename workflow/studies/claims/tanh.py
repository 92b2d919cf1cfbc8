"""The paper's claims about the tanh step: why the EnKF fails, and why the networks need a chain."""

from collections.abc import Iterator

import numpy as np
from scipy.signal import find_peaks
from scipy.stats import gaussian_kde, kstest, zscore

from neural_enkf.runs.results import Result
from studies.claims.claim import Claim
from studies.claims.measures import SMOOTH, average
from studies.claims.runs import Runs, ratio, side_by_side
from studies.twin import Twin

MEMBERS = 10_000  # as in the paper's Figure 1c
LEAST_PROMINENCE = 0.1  # of a peak, as a share of the highest density


def forecast_at(run: Result, x: float) -> np.ndarray:
    """Return the values at `x` of a large ensemble from the run's prior."""
    twin = Twin(run.case, run.experiment.seed)
    states = twin.initial_states(twin.draw_parameters(MEMBERS))
    nearest_point = np.abs(twin.axes[0] - x).argmin()
    return states[:, 0, nearest_point]


def count_peaks(sample: np.ndarray) -> int:
    """Count the modes of a sample's smoothed density."""
    margin = np.ptp(sample) / 4
    density = gaussian_kde(sample)(np.linspace(sample.min() - margin, sample.max() + margin, 200))
    peaks, _ = find_peaks(density, prominence=LEAST_PROMINENCE * density.max())
    return len(peaks)


def distance_from_gaussian(sample: np.ndarray) -> float:
    """Return the largest gap between the sample's distribution function and that of a fitted Gaussian."""
    return float(kstest(zscore(sample), "norm").statistic)


def fitting_error(run: Result) -> float:
    """Return the networks' root-mean-square error, as a share of the height of the true step."""
    cycle = run.states.isel(cycle=0)
    errors = cycle.h_fit - cycle.h.sel(stage="forecast")
    return float(np.sqrt((errors**2).mean()) / np.ptp(cycle.h_true.values))


def error_in_smooth_regions(run: Result) -> float:
    """Return the analysed members' root-mean-square error on the two plateaus."""
    analysis = run.states.isel(cycle=0).sel(stage="analysis")
    errors = (analysis.h - analysis.h_true).where(abs(analysis.x) > 0.5)
    return float(np.sqrt((errors**2).mean()))


def weight_step(run: Result) -> float:
    """Return how much the weights differ between neighbours in the chain, as a share of their size."""
    cycle = run.states.isel(cycle=0)
    weights = cycle.weights.values[cycle.chain_order.values]
    return float(np.sqrt(np.mean(np.diff(weights, axis=0) ** 2) / np.mean(weights**2)))


def claims(runs: Runs) -> Iterator[Claim]:
    yield Claim(
        "Abstract; §2.2, Fig. 1c",
        "The forecast is bimodal at the shock.",
        "modes of the distribution of 10,000 members at x = 0",
        runs.measure(lambda run: count_peaks(forecast_at(run, 0)), "tanh", "enkf"),
        low=2,
    )
    yield Claim(
        "§2.2, Fig. 1c",
        "It is nearly Gaussian away from the shock.",
        "Kolmogorov distance from a Gaussian at x = -0.5",
        runs.measure(lambda run: distance_from_gaussian(forecast_at(run, -0.5)), "tanh", "enkf"),
        high=0.02,
    )
    yield Claim(
        "§2.2, Fig. 1b",
        "The EnKF's analysis oscillates.",
        "roughness of `enkf`",
        runs.measure(average("roughness"), "tanh", "enkf"),
        low=SMOOTH,
    )
    yield Claim(
        "§3.4, Fig. 5a",
        "Both ways of training fit the members accurately.",
        "error of the fits over the step's height, for `independent` and `chain`",
        side_by_side(
            runs.measure(fitting_error, "tanh", "independent"), runs.measure(fitting_error, "tanh", "chain")
        ),
        high=0.01,
    )
    yield Claim(
        "§3.4, Fig. 5b1",
        "After independent training, the analysis is worse than the EnKF's.",
        "RMSE of `independent` over that of `enkf`",
        ratio(
            runs.measure(average("rmse"), "tanh", "independent"),
            runs.measure(average("rmse"), "tanh", "enkf"),
        ),
        low=1,
    )
    yield Claim(
        "§3.4, Fig. 5b1",
        "It is distorted far from the shock too.",
        "the members' error where x is beyond ±0.5, for `independent` over `enkf`",
        ratio(
            runs.measure(error_in_smooth_regions, "tanh", "independent"),
            runs.measure(error_in_smooth_regions, "tanh", "enkf"),
        ),
        low=2,
    )
    yield Claim(
        "§3.4, Fig. 5b2",
        "After training along the chain, the analysis does not oscillate.",
        "roughness",
        runs.measure(average("roughness"), "tanh"),
        high=SMOOTH,
    )
    yield Claim(
        "§3.4, Fig. 5c1",
        "Independently trained weights vary irregularly from member to member.",
        "RMS difference between consecutive members' weights over the weights' RMS, for `independent`",
        runs.measure(weight_step, "tanh", "independent"),
        low=0.5,
    )
    yield Claim(
        "Abstract; §3.4, Fig. 5c2",
        "Along the chain they vary smoothly.",
        "that difference for `chain` over that for `independent`",
        ratio(runs.measure(weight_step, "tanh"), runs.measure(weight_step, "tanh", "independent")),
        high=0.2,
    )
