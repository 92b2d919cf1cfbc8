"""The list of all figures. It is light enough for the Snakefile to import.

Figures always show seed 0.
"""

from importlib import import_module
from typing import Any, NamedTuple

from neural_enkf.runs.cases.config import RunName


class Entry(NamedTuple):
    """One figure.

    Attributes:
        drawer: The function that draws it, as module.function, so that listing it does not import matplotlib.
        sources: That function's arguments. A run stands for its `Result`, and a case's name for its `Twin`.
        caption: The text under it in the workflow's report.
    """

    drawer: str
    sources: list[RunName | str]
    caption: str

    @property
    def runs(self) -> list[RunName]:
        """The runs that must be finished before the figure can be drawn."""
        return [source for source in self.sources if isinstance(source, RunName)]

    def draw(self, *sources: Any) -> Any:
        """Return the matplotlib figure, drawn from the results and twins that `sources` names."""
        module_name, function_name = self.drawer.rsplit(".", 1)
        function = getattr(import_module(module_name), function_name)
        return function(*sources)


BURGERS = RunName("burgers")
SOD = RunName("sod")
BLAST = RunName("blast")

_RMSE_AND_SPREAD = "neural_enkf.reports.pictures.benchmark_pictures.rmse_and_spread"
_SCORES = "RMSE of the ensemble mean, and ensemble spread, by cycle: {}. Cycle 0 is the first forecast."
_MAPS = (
    "{} in the blast wave: the truth, the mean and the last member of the first chain. Each "
    "column has its own scale."
)

PAPER = {
    "fig01_tanh_enkf": Entry(
        "studies.figures.tanh.enkf",
        [RunName("tanh", method="enkf")],
        "The EnKF on a steep step of uncertain position. The forecast has two modes at the step (c), and "
        "blending its members leaves ripples there (b).",
    ),
    "fig02_framework": Entry(
        "studies.figures.schematics.framework",
        [],
        "One cycle: fit a network to each member, update the weights, evaluate.",
    ),
    "fig03_loss_landscape": Entry(
        "studies.figures.schematics.loss_landscape",
        [],
        "A sketch of why the start matters. Random starts end in different valleys; a "
        "neighbour's weights keep the members in one.",
    ),
    "fig04_chain": Entry(
        "studies.figures.schematics.chain_construction",
        [],
        "The package's chain function on seven points. A member's parent is its nearest selected neighbour, "
        "which need not be the member before it.",
    ),
    "fig05_tanh_strategies": Entry(
        "studies.figures.tanh.strategies",
        [RunName("tanh", method="independent"), RunName("tanh")],
        "Networks trained apart (top) and along the chain (bottom). Both fit the forecast, but only the "
        "chain's weights can be blended.",
    ),
    "fig06_burgers_ensembles": Entry(
        "studies.figures.burgers.ensembles",
        [BURGERS],
        "Burgers' equation, from a profile of our choosing. The red members begin without "
        "the left trapezoid.",
    ),
    "fig07_burgers_rmse": Entry(_RMSE_AND_SPREAD, [BURGERS], _SCORES.format("Burgers' equation")),
    "fig08_sod_schematic": Entry(
        "studies.figures.schematics.shock_tube", ["sod"], "The true initial state of the shock tube."
    ),
    "fig09_sod_analyses": Entry(
        "studies.figures.sod.analyses",
        [SOD],
        "The shock tube's ensemble over the cycles. Only the pressure is observed.",
    ),
    "fig10_sod_space_time": Entry(
        "studies.figures.sod.space_time",
        [SOD],
        "The shock tube in space and time: the exact solution on 3,200 cells, the mean, the "
        "last member of the first chain, and that member's error. The breaks are the analyses.",
    ),
    "fig11_sod_rmse": Entry(_RMSE_AND_SPREAD, [SOD], _SCORES.format("the shock tube")),
    "fig12_blast_schematic": Entry(
        "studies.figures.schematics.blast_wave",
        ["blast"],
        "The blast's true initial state, and the edge of each member's.",
    ),
    "fig13_blast_pressure": Entry("studies.figures.blast.pressure", [BLAST], _MAPS.format("Pressure")),
    "fig14_blast_velocity": Entry(
        "studies.figures.blast.velocity", [BLAST], _MAPS.format("Velocity along x")
    ),
    "fig15_blast_density": Entry("studies.figures.blast.density", [BLAST], _MAPS.format("Density")),
    "fig16_blast_rmse": Entry(_RMSE_AND_SPREAD, [BLAST], _SCORES.format("the blast wave")),
    "fig17_sod_training": Entry(
        "neural_enkf.reports.pictures.benchmark_pictures.training",
        [RunName("sod", method="published")],
        "Loss histories (thinned) and fitting times under the published recipe, run on the fused engine.",
    ),
    "fig18_sod_enkf": Entry(
        "studies.figures.sod.enkf_failure",
        [RunName("sod", method="enkf")],
        "The EnKF's first analysis of the shock tube. No solver can start from the shaded values.",
    ),
    "fig19_sod_sensitivity": Entry(
        "studies.figures.sod.sensitivity",
        ["sod"],
        "An uncertain left density, with no assimilation, leaves little trace in the pressure.",
    ),
    "fig20_sod_variants": Entry(
        "studies.figures.sod.variants",
        [RunName("sod", variant) for variant in ("baseline", "A1", "A2", "B1", "B2", "C1", "C2")],
        "The last analysis of the shock tube, with other noise (A), sensor counts (B) and intervals (C).",
    ),
    "same_shock": Entry(
        "studies.figures.beyond.same_shock",
        [RunName("sod", method="enkf"), RunName("sod", method="tempered")],
        "One forecast of the shock tube's pressure, after the EnKF and after the tempered neural filter.",
    ),
}

# These belong to `make compare`, so that `make` does not wait for their runs.
COMPARED = {
    "warp": Entry(
        "studies.figures.morphing.warp",
        ["colella"],
        "The warp lines two independent shocks up, so that a blend of members moves each and splits neither.",
    ),
    "six_charges": Entry(
        "studies.figures.morphing.each_filter",
        [RunName("six-charges", method=name) for name in ("none", "normal-score", "tempered", "morphing")],
        "Six charges in a closed tube, under each filter.",
    ),
    "echo": Entry(
        "studies.figures.echo.echo",
        [RunName("echo", method=name) for name in ("smoother", "es-mda")],
        "A closed tube whose model is wrong: the pressure over space and time, and the three traces.",
    ),
}

FLUME = {
    "flume": Entry(
        "studies.figures.flume.overview",
        [RunName("flume", method=name) for name in ("morphing", "none")],
        "A dam break against a building, with the gauges of Soares-Frazão and Zech (2007).",
    ),
    "flume_gauges": Entry(
        "studies.figures.flume.gauges",
        [RunName("flume", method=name) for name in ("morphing", "morphing-model-error", "none")],
        "The forecasts at every gauge of the flume, with and without model error.",
    ),
}
TUBE = {
    "tube": Entry(
        "studies.figures.tube.forecast",
        [RunName("stanford-tube", method=name) for name in ("smoother", "es-mda", "none")],
        "The end wall of a measured shock tube (data: Grogan and Ihme, 2020), followed and then forecast.",
    ),
}
FIGURES = PAPER | COMPARED | FLUME | TUBE
