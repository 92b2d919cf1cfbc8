"""How much of the misfit to the Stanford shots each piece of the tube's physics explains.

    python benchmarks/tube_physics.py [SHOT ...] [--cells 200] [--picture FILE]

scipy fits the parameters to the first 25 ms of the end wall's pressure, and the other 35 ms are forecast.
What is set free, and its priors, were chosen on shot 1 alone. No fit sees the measured Mach number.
docs/tube-shots.md discusses the table.
"""

import argparse
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.constants import atm
from scipy.integrate import cumulative_trapezoid
from scipy.optimize import approx_fprime, brentq, least_squares

from neural_enkf.models.flows.boundaries import Watch
from neural_enkf.models.protocol import Step
from neural_enkf.models.tube import TubeModel
from neural_enkf.models.tube_settings import Tube
from neural_enkf.runs.cases.config import Config
from neural_enkf.runs.cases.priors import Gaussian
from neural_enkf.sensors.tables.downloads import fetch

CASES = {1: "stanford-tube", 2: "stanford-tube-2", 3: "stanford-tube-3"}
MEASURED_MACH = {1: 2.40, 2: 2.52, 3: 2.41}
BIN = 1e-4  # s, over which the readings and the model are averaged
EDGES = BIN * np.arange(601)  # of the bins, on the record's clock
TIMES = EDGES[:-1] + BIN / 2
IS_QUIET = TIMES < 0.007  # the shock has not yet arrived
SIGMA = 0.012 * atm  # the sensor's noise, which weighs the readings against the priors
ARRIVAL_PRESSURE = 15_000  # Pa, between the fill and the reflected shock's plateau
PLATEAU = (3e-4, 1e-3)  # s after the arrival
STARTS = 3  # of each fit, from draws of the prior; the best is kept

# The shipped cases estimate these.
USUAL = {
    "driver": Gaussian(mean=1.5e5, std=0.4, log=True),
    "friction": Gaussian(mean=1, std=0.3, log=True),
    "heat_loss": Gaussian(mean=1, std=0.3, log=True),
    "clock": Gaussian(mean=0.003, std=0.0015),  # the time from the burst to the record's start
    "zero": Gaussian(mean=0, std=SIGMA),
}


class Fit(NamedTuple):
    """What is fitted.

    Attributes:
        extras: The parameters that are set free beside the usual ones.
        until: The last time of the record that is used.
        plateau_weight: A factor on the errors on the first plateau, and before the shock. Without
            the second, the fit would reach the plateau by shifting the sensor's zero.
    """

    extras: tuple[str, ...] = ()
    until: float = 0.025
    plateau_weight: float = 1


ALL = ("driver_length", "driven_length", "driver_bore", "opening_time", "open_share")
FITS = {
    "as shipped": Fit(),
    "lengths": Fit(("driver_length", "driven_length")),
    "driver's bore": Fit(("driver_bore",)),
    "opening time": Fit(("opening_time",)),
    "open share": Fit(("open_share",)),
    "all": Fit(ALL),
    "as shipped, to 60 ms": Fit(until=0.06),
    "all, to 60 ms": Fit(ALL, until=0.06),
    "as shipped, to 9.5 ms": Fit(until=0.0095),
    "as shipped, plateau held": Fit(plateau_weight=10),
    "all, plateau held": Fit(ALL, plateau_weight=10),
}


class Shot:
    """One shot's readings, and its model with some extra parameters.

    Attributes:
        readings: The means of the measured pressure in the bins, in Pa.
        prior: The distribution of each parameter.
        fill: The driven section's pressure before the shot.
    """

    def __init__(self, number: int, extras: tuple[str, ...], cells: int) -> None:
        case = Config().case(CASES[number])
        record = pd.read_csv(fetch(case.observations.table[0])).iloc[:60_000, 1].to_numpy()
        self.readings = atm * record.reshape(TIMES.size, -1).mean(axis=1)

        tube = case.model.model_dump()["tube"] | {"cells": cells}
        driver, driven = tube["sections"]
        self.fill = driven["pressure"]
        self.sound = np.sqrt(1.4 * 8.3145 / driven["gas"]["molar_mass"] * driven["temperature"])
        bore = driver["bore"][0]
        choices = {
            "driver_length": (driver, "length", Gaussian(mean=driver["length"], std=0.05, log=True)),
            "driven_length": (driven, "length", Gaussian(mean=driven["length"], std=0.05, log=True)),
            "driver_bore": (driver, "bore", Gaussian(mean=bore, std=0.05, log=True, low=0.8 * bore)),
            "opening_time": (driver, "opening_time", Gaussian(mean=1e-3, std=0.7, log=True)),
            "open_share": (driver, "open_share", Gaussian(mean=0.9, std=0.2, low=0.2, high=1)),
        }
        self.prior = dict(USUAL)
        for name in extras:
            section, key, self.prior[name] = choices[name]
            section[key] = name
        means = {name: gaussian.mean for name, gaussian in self.prior.items()}
        self.model = TubeModel(Tube(tube=tube).with_nominal(means))

    def parameters(self, scores: np.ndarray) -> dict[str, float]:
        """Return the parameters that have these scores, which are standard normal under the prior."""
        return {name: float(self.prior[name].values(s)) for name, s in zip(self.prior, scores, strict=True)}

    def run(self, parameters: dict[str, float], until: float, cells: list[int]) -> tuple[np.ndarray, ...]:
        """Run to a time of the record. Return the steps' times, these cells' p, and the last field of p."""
        watch = Watch(cells)
        step = Step(0, 1, 0, until + parameters["clock"], parameters)
        state = self.model.moved(self.model.initial(parameters), step, watch)
        return watch.times - parameters["clock"], watch.values[:, 2], state[2]

    def trace(self, parameters: dict[str, float], until: float = EDGES[-1]) -> np.ndarray:
        """Return what the sensor would read in the bins up to that time."""
        times, pressures, _ = self.run(parameters, until, [self.model.tube.cells - 1])
        impulse = cumulative_trapezoid(pressures[:, 0] - self.fill, times, initial=0)
        edges = EDGES[: round(until / BIN) + 1]
        return self.fill + parameters["zero"] + np.diff(np.interp(edges, times, impulse)) / BIN

    def fitted(self, until: float, plateau_weight: float) -> dict[str, float]:
        """Return the most probable parameters. `Fit` explains the arguments."""
        weights = np.where(is_on_plateau(self.readings) | IS_QUIET, plateau_weight, 1) / SIGMA

        def residuals(scores: np.ndarray) -> np.ndarray:
            trace = self.trace(self.parameters(scores), until)
            return np.append((trace - self.readings[: trace.size]) * weights[: trace.size], scores)

        def slopes(scores: np.ndarray) -> np.ndarray:
            return approx_fprime(scores, residuals, 1e-3)  # a shorter step would see the solver's own steps

        random = np.random.default_rng(0)
        fits = []
        for _ in range(STARTS):
            scores = 0.5 * random.standard_normal(len(self.prior))
            lateness = arrival(self.trace(self.parameters(scores), 0.025)) - arrival(self.readings)
            scores[list(self.prior).index("clock")] += lateness / USUAL["clock"].std
            fits.append(least_squares(residuals, scores, slopes, bounds=(-6, 6), ftol=1e-4, max_nfev=60))
        return self.parameters(min(fits, key=lambda fit: fit.cost).x)

    def mach_at_5_ms(self, parameters: dict[str, float]) -> float:
        """Return the shock's Mach number as the table of the methods takes it, from the pressure behind."""
        _, _, p = self.run(parameters, 0.005, [])
        x = self.model.axes[0]
        behind = np.interp(x[p > 1.5 * self.fill][-1] - 0.4, x, p)
        return np.sqrt(1 + 6 / 7 * (behind / self.fill - 1))

    def mach_at_end(self, parameters: dict[str, float]) -> float:
        """Return the shock's Mach number from its speed between 1.5 and 0.5 m before the end wall."""
        x = self.model.axes[0]
        cells = np.searchsorted(x, x[-1] - np.array([1.5, 0.5]))
        times, pressures, _ = self.run(parameters, 0.025, list(cells))
        passages = [crossing(times, p, 3 * self.fill) for p in pressures.T]
        nominal_length = np.diff(self.model.settings.bounds)[-1]
        stretch = parameters.get("driven_length", nominal_length) / nominal_length
        return stretch * np.diff(x[cells])[0] / (passages[1] - passages[0]) / self.sound


def crossing(times: np.ndarray, values: np.ndarray, threshold: float) -> float:
    """Return the time at which the values first rise through the threshold."""
    after = np.argmax(values > threshold)
    return np.interp(threshold, values[after - 1 : after + 1], times[after - 1 : after + 1])


def arrival(trace: np.ndarray) -> float:
    """Return when the shock reaches the end wall."""
    return crossing(TIMES, trace, ARRIVAL_PRESSURE)


def is_on_plateau(trace: np.ndarray) -> np.ndarray:
    """Return whether each bin is on the first plateau, just behind the reflected shock."""
    since = TIMES - arrival(trace)
    return (since > PLATEAU[0]) & (since < PLATEAU[1])


def plateau(trace: np.ndarray) -> float:
    """Return the first plateau's mean pressure."""
    return trace[is_on_plateau(trace)].mean()


def textbook_mach(reflected_over_fill: float) -> float:
    """Return the Mach number of the shock whose reflection has this pressure ratio, for gamma = 1.4."""
    return brentq(lambda m: (7 * m**2 - 1) / 6 * (8 * m**2 - 2) / (m**2 + 5) - reflected_over_fill, 1, 10)


def study(number: int, cells: int, axes: np.ndarray) -> None:
    """Print the table of one shot's fits, and draw their traces whole and around the arrival."""
    scores = {}
    values = {}
    for name, fit in FITS.items():
        shot = Shot(number, fit.extras, cells)
        values[name] = shot.fitted(fit.until, fit.plateau_weight)
        trace = shot.trace(values[name])
        squares = ((trace - shot.readings) / 1e3) ** 2
        scores[name] = {
            "0-25 ms, kPa": np.sqrt(squares[TIMES < 0.025].mean()),
            "25-60 ms, kPa": np.sqrt(squares[TIMES > 0.025].mean()),
            "arrival, ms": 1e3 * (arrival(trace) - arrival(shot.readings)),
            "plateau, kPa": plateau(trace) / 1e3,
            "Mach at 5 ms": shot.mach_at_5_ms(values[name]),
            "Mach at the end": shot.mach_at_end(values[name]),
        }
        style = "-" if fit == Fit(fit.extras) else "--"
        for panel in axes:
            panel.plot(1e3 * TIMES, trace / 1e3, style, linewidth=1, label=name)

    jump = plateau(shot.readings) - shot.readings[IS_QUIET].mean()
    print(
        f"\nShot {number}: Mach {MEASURED_MACH[number]:.2f} was measured. The first plateau is at "
        f"{plateau(shot.readings) / 1e3:.1f} kPa, and gives Mach {textbook_mach(1 + jump / shot.fill):.2f}."
    )
    print(pd.DataFrame(scores).T.to_string(float_format="{:.2f}".format))
    print(pd.DataFrame(values).T.to_string(float_format="{:.3g}".format, na_rep=""), flush=True)
    for panel in axes:
        panel.plot(1e3 * TIMES, shot.readings / 1e3, "k", linewidth=1.5, label="measured")
        panel.set(xlabel="Time, ms", ylabel=f"Shot {number}, kPa")
    axes[1].set_xlim(6, 18)
    axes[1].set_ylim(0, 160)
    axes[0].legend()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("shots", nargs="*", type=int, default=list(CASES))
    parser.add_argument("--cells", type=int, default=200)
    parser.add_argument("--picture", help="the file to draw the traces in")
    arguments = parser.parse_args()
    count = len(arguments.shots)
    figure, rows = plt.subplots(count, 2, figsize=(16, 6 * count), squeeze=False, layout="constrained")
    for number, axes in zip(arguments.shots, rows, strict=True):
        study(number, arguments.cells, axes)
    if arguments.picture:
        figure.savefig(arguments.picture)


if __name__ == "__main__":
    main()
