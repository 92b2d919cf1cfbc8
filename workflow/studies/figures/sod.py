"""Figures 9, 10 and 18 to 20: the Sod shock tube."""

import numpy as np
from matplotlib.figure import Figure

from neural_enkf.reports.pictures import panels, style
from neural_enkf.runs.results import Result
from studies.twin import Twin

EXACT_CELLS = 3200


def analyses(result: Result) -> Figure:
    last = int(result.states.cycle[-1])
    cycles = sorted({min(cycle, last) for cycle in (1, 2, 4)} | {last})
    return panels.ensemble_over_time(
        result, [(0, "forecast"), (1, "forecast"), *[(c, "analysis") for c in cycles]]
    )


def _replay(result: Result, twin: Twin) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the farthest member after every solver step, advanced from the stored analyses."""
    assert twin.flow.solver
    step = twin.flow.solver.time_step
    mean, farthest, member = [], [], panels.farthest_member(result)
    for cycle in range(result.states.sizes["cycle"]):
        states = np.stack(
            [panels.snapshot(result, name, cycle, "analysis")[0] for name in result.variables], axis=1
        )
        for _ in range(round(twin.interval / step)):
            states = twin.forecast(states, step)
            mean.append(states.mean(axis=0))
            farthest.append(states[member])
    return np.array(mean), np.array(farthest)


def space_time(result: Result) -> Figure:
    twin, end = Twin(result.case, result.experiment.seed), float(result.states.time[-1])
    mean, farthest = _replay(result, twin)
    (left,), (right,) = result.case.flow.grid.lower, result.case.flow.grid.upper
    fine = left + (right - left) * (np.arange(EXACT_CELLS) + 0.5) / EXACT_CELLS
    times = end * np.arange(1, len(mean) + 1) / len(mean)
    exact = np.array([twin.exact(result.case.true_values, fine, time) for time in times])
    error = np.abs(exact - np.apply_along_axis(lambda row: np.interp(fine, twin.axes[0], row), 2, farthest))

    figure, grid = style.panels(4, 3, 8.6, sharex=True, sharey=True)
    frame = {"origin": "lower", "aspect": "auto", "extent": (left, right, 0, end)}
    for index, (variable, column) in enumerate(zip(result.variables, grid.T, strict=True)):
        low, high = exact[:, index].min(), 1.1 * exact[:, index].max()
        for axes, field in zip(column, (exact, mean, farthest), strict=False):
            image = axes.imshow(field[:, index], cmap=style.FIELD_MAP, vmin=low, vmax=high, **frame)
        figure.colorbar(image, ax=column[:3], aspect=45)
        figure.colorbar(
            column[3].imshow(error[:, index], cmap=style.ERROR_MAP, vmin=0, **frame), ax=column[3], aspect=14
        )
        column[0].set_title(style.TITLES[variable])
        column[3].set_xlabel("$x$")
    for axes, label in zip(
        grid[:, 0], ["Exact", "Ensemble mean", "Farthest member", "Its absolute error"], strict=True
    ):
        axes.set_ylabel(f"{label}\n$t$")
        axes.set_yticks(result.states.time, minor=True)
    return figure


def enkf_failure(result: Result) -> Figure:
    figure = panels.ensemble_over_time(result, [(1, "forecast"), (1, "analysis")], row_height=2.0)
    for axes, positive in zip(figure.axes, result.case.flow.positive * 2, strict=True):
        if positive:
            panels.shade_nonphysical(axes)
    figure.legends.clear()
    style.legend_above(figure)
    return figure


def sensitivity(twin: Twin) -> Figure:
    figure, grid = style.panels(2, 3, 4.6, sharex=True, sharey="col")
    for row, (time, states, truth) in zip(grid, twin.sensitivity(), strict=True):
        for index, (variable, axes) in enumerate(zip(twin.case.flow.variables, row, strict=True)):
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
    def row(result: Result) -> tuple[str, Result, int, str]:
        seen, cycles = result.case.observations, int(result.states.cycle[-1])
        assert seen.noise
        label = (
            f"{result.experiment.variant}\n{seen.noise.relative:.0%} noise\n{seen.sensors} "
            f"sensors\n{cycles} cycles"
        )
        return label, result, cycles, "analysis"

    return panels.ensemble_rows([row(result) for result in results], row_height=1.4)
