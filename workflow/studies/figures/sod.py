"""Figures 9, 10 and 18 to 20: the Sod shock tube."""

import numpy as np
from matplotlib.figure import Figure

from neural_enkf.reports.pictures import panels, style
from neural_enkf.reports.pictures.benchmark_pictures import EnsembleRow, ensemble_over_time, ensemble_rows
from neural_enkf.runs.results import Result
from studies.figures.common import shade_nonphysical
from studies.twin import Twin

EXACT_CELLS = 3200  # on which the exact solution is shown


def analyses(result: Result) -> Figure:
    """Draw the run's initial ensemble, its first forecast, and its analyses 1, 2, 4 and the last."""
    last_cycle = int(result.states.cycle[-1])
    cycles = [cycle for cycle in (1, 2, 4) if cycle < last_cycle]
    cycles.append(last_cycle)
    moments = [(0, "forecast"), (1, "forecast")]
    moments += [(cycle, "analysis") for cycle in cycles]
    return ensemble_over_time(result, moments)


def _replay(result: Result, twin: Twin) -> tuple[np.ndarray, np.ndarray]:
    """Advance the stored analyses, and return the mean and the farthest member as (step, variable, x)."""
    assert twin.flow.solver
    time_step = twin.flow.solver.time_step
    member = panels.farthest_member(result)
    mean = []
    farthest = []
    for cycle in range(result.states.sizes["cycle"]):
        fields = [panels.snapshot(result, name, cycle, "analysis")[0] for name in result.variables]
        states = np.stack(fields, axis=1)
        for _ in range(round(twin.interval / time_step)):
            states = twin.forecast(states, time_step)
            mean.append(states.mean(axis=0))
            farthest.append(states[member])
    return np.array(mean), np.array(farthest)


def space_time(result: Result) -> Figure:
    """Draw over space and time the exact solution, and the run's mean, farthest member and its error."""
    twin = Twin(result.case, result.experiment.seed)
    mean, farthest = _replay(result, twin)
    end_time = float(result.states.time[-1])
    times = end_time * np.arange(1, len(mean) + 1) / len(mean)

    left = result.case.flow.grid.lower[0]
    right = result.case.flow.grid.upper[0]
    fine_x = left + (right - left) * (np.arange(EXACT_CELLS) + 0.5) / EXACT_CELLS
    exact = np.array([twin.exact(result.case.true_values, fine_x, time) for time in times])
    fine_farthest = np.apply_along_axis(lambda values: np.interp(fine_x, twin.axes[0], values), 2, farthest)
    error = np.abs(exact - fine_farthest)

    figure, grid = style.panels(4, 3, 8.6, sharex=True, sharey=True)
    frame = {"origin": "lower", "aspect": "auto", "extent": (left, right, 0, end_time)}
    for index, variable in enumerate(result.variables):
        column = grid[:, index]
        low = exact[:, index].min()
        high = 1.1 * exact[:, index].max()
        for axes, field in zip(column[:3], (exact, mean, farthest), strict=True):
            image = axes.imshow(field[:, index], cmap=style.FIELD_MAP, vmin=low, vmax=high, **frame)
        figure.colorbar(image, ax=column[:3], aspect=45)
        error_image = column[3].imshow(error[:, index], cmap=style.ERROR_MAP, vmin=0, **frame)
        figure.colorbar(error_image, ax=column[3], aspect=14)
        column[0].set_title(style.TITLES[variable])
        column[3].set_xlabel("$x$")
    labels = ["Exact", "Ensemble mean", "Farthest member", "Its absolute error"]
    for axes, label in zip(grid[:, 0], labels, strict=True):
        axes.set_ylabel(f"{label}\n$t$")
        axes.set_yticks(result.states.time, minor=True)
    return figure


def enkf_failure(result: Result) -> Figure:
    """Draw the first forecast and analysis of the EnKF's run, with the nonphysical values shaded."""
    moments = [(1, "forecast"), (1, "analysis")]
    figure = ensemble_over_time(result, moments, row_height=2.0)
    is_positive_by_panel = result.case.flow.positive * len(moments)
    for axes, is_positive in zip(figure.axes, is_positive_by_panel, strict=True):
        if is_positive:
            shade_nonphysical(axes)
    # The legend is made again, to include the shade.
    figure.legends.clear()
    style.legend_above(figure)
    return figure


def sensitivity(twin: Twin) -> Figure:
    """Draw the members of the twin's study of sensitivity, at its start and at its end."""
    figure, grid = style.panels(2, 3, 4.6, sharex=True, sharey="col")
    for row, (time, states, truth) in zip(grid, twin.sensitivity(), strict=True):
        for index, variable in enumerate(twin.case.flow.variables):
            axes = row[index]
            panels.members(axes, twin.axes[0], states[:, index], style.BLUE, "Members")
            panels.truth(axes, twin.axes[0], truth[index])
            spread = np.sqrt(states[:, index].var(axis=0, ddof=1).mean())
            axes.set_title(f"{style.TITLES[variable]}, spread {spread:.3f}")
        row[0].set_ylabel(f"$t$ = {time:g}")
    for axes in grid[-1]:
        axes.set_xlabel("$x$")
    style.legend_above(figure)
    return figure


def variants(*results: Result) -> Figure:
    """Draw the last analysis of each run, in a row that is labelled with its variant's settings."""
    rows = []
    for result in results:
        observations = result.case.observations
        assert observations.noise
        last_cycle = int(result.states.cycle[-1])
        lines = [
            result.experiment.variant,
            f"{observations.noise.relative:.0%} noise",
            f"{observations.sensors} sensors",
            f"{last_cycle} cycles",
        ]
        rows.append(EnsembleRow("\n".join(lines), result, last_cycle, "analysis"))
    return ensemble_rows(rows, row_height=1.4)
