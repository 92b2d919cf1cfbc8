"""The targets. `make TARGET` hands any of them, or the path of any output, to Snakemake."""


include: "workflow/rules/common.smk"
include: "workflow/rules/runs.smk"
include: "workflow/rules/reporting.smk"


report: "workflow/report/workflow.rst"


rule all:
    """Every figure and both tables, with the runs behind them."""
    default_target: True
    input:
        figure_files(FIGURES),
        rules.write_paper_tables.output,
        logged("all"),


for case in CONFIG.case_files:

    rule:
        name:
            case
        input:
            figure_files(figures_of(case)),
            logged(case),


rule reproduction:
    """The paper's claims, measured over seeds."""
    input:
        rules.judge_claims.output,
        logged("reproduction"),


rule compare:
    """Our filter against the paper's, its rivals and the Bayesian posterior."""
    input:
        rules.compare_methods.output,
        logged("compare"),


rule matrix:
    """Everything."""
    input:
        rules.all.input,
        rules.judge_claims.output,
        rules.compare_methods.output,
        rules.summarise_matrix.output,
        logged("matrix"),


onerror:
    # A failed job holds back the logging rule, though the other runs are worth seeing.
    shell("python -m neural_enkf.jobs log || true")
