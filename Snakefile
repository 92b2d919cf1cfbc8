"""The targets. `make TARGET` hands any of them, or the path of any output, to Snakemake."""

include: "workflow/rules/common.smk"
include: "workflow/rules/console.smk"
include: "workflow/rules/runs.smk"
include: "workflow/rules/reporting.smk"
include: "workflow/rules/proving.smk"


report: "workflow/report/workflow.rst"


rule all:
    """Every figure and both tables, with the runs behind them."""
    default_target: True
    input:
        figure_files(PAPER),
        rules.write_paper_tables.output,
        logged("all"),


rule reproduction:
    """The paper's claims, measured over seeds."""
    input:
        rules.judge_claims.output,
        logged("reproduction"),


rule:
    """The paper's update on a perfect representation of the blast."""
    name:
        "parameter-update"
    input:
        rules.tabulate_parameter_update.output,


rule compare:
    """Our filters against the paper's, its rivals and the Bayesian posterior."""
    input:
        rules.compare_methods.output,
        figure_files(COMPARED),
        logged("compare"),


rule flume:
    """The measured dam break."""
    input:
        rules.score_flume.output,
        figure_files(FLUME),
        logged("flume"),


rule:
    """The measured shock tube."""
    name:
        "stanford-tube"
    input:
        rules.score_tube.output,
        figure_files(TUBE),
        logged("stanford-tube"),


rule fourier:
    """The example of another network, against the built-in one."""
    input:
        rules.compare_networks.output,
        logged("fourier"),


rule:
    """The smoothers on random problems, most of them with a wrong model."""
    name:
        "proving-ground"
    input:
        rules.log_proving_ground.output,


rule matrix:
    """Everything."""
    input:
        rules.all.input,
        rules.judge_claims.output,
        rules.tabulate_parameter_update.output,
        rules.compare_methods.output,
        rules.score_flume.output,
        rules.score_tube.output,
        rules.compare_networks.output,
        figure_files(COMPARED | FLUME | TUBE),
        rules.summarise_matrix.output,
        rules.log_proving_ground.output,
        logged("matrix"),


check_target_names({each.name for each in workflow.rules})

for case in CONFIG.case_files.keys() - MEASURED:

    rule:
        name:
            case
        input:
            figure_files(figures_of(case)),
            logged(case),


# A group of the matrix with no rule of its own, such as one that you add, is a target too.
for block in CONFIG.file.matrix.keys() - GROUPS_WITH_A_RULE:

    rule:
        name:
            block
        input:
            logged(block),
