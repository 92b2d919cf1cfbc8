"""The targets. `make TARGET` hands any of them, or the path of any output, to Snakemake."""

import signal


include: "workflow/rules/common.smk"
include: "workflow/rules/runs.smk"
include: "workflow/rules/reporting.smk"


report: "workflow/report/workflow.rst"


rule all:
    """Every figure and both tables, with the runs behind them."""
    default_target: True
    input:
        figure_files(PAPER),
        rules.write_paper_tables.output,
        logged("all"),


for case in CONFIG.case_files.keys() - {"flume"}:

    rule:
        name:
            case
        input:
            figure_files(figures_of(case)),
            logged(case),


# A group of the matrix with no rule of its own, such as one that you add, is a target too.
for block in CONFIG.file.matrix.keys() - {"reproduction", "compare", "flume"}:

    rule:
        name:
            block
        input:
            logged(block),


rule reproduction:
    """The paper's claims, measured over seeds."""
    input:
        rules.judge_claims.output,
        logged("reproduction"),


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


rule matrix:
    """Everything."""
    input:
        rules.all.input,
        rules.judge_claims.output,
        rules.compare_methods.output,
        rules.score_flume.output,
        figure_files(COMPARED | FLUME),
        rules.summarise_matrix.output,
        logged("matrix"),


onstart:
    # Take SIGTERM as Ctrl-C: Snakemake's own handler can deadlock, and would keep the folder locked.
    signal.signal(signal.SIGTERM, signal.default_int_handler)


onerror:
    # A failed job holds back the logging rule, though the other runs are worth seeing.
    shell("python -m neural_enkf.jobs log || true")
