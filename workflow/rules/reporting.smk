rule draw_figure:
    input:
        lambda wildcards: run_files(FIGURES[wildcards.figure].runs),
        CHECKOUT,
    output:
        report(
            "paper_figures/{figure}.png",
            caption="../report/figure.rst",
            category="Figures",
            labels={"figure": "{figure}"},
        ),
        "paper_figures/{figure}.pdf",
    log:
        "results/logs/figures/{figure}.log",
    params:
        changes=CHANGES,
        fingerprint=figure_fingerprint,
        caption=lambda wildcards: FIGURES[wildcards.figure].caption,
    conda:
        CONDA
    shell:
        "python workflow/study.py figure {params.changes:q} {wildcards.figure} {output:q} > {log:q} 2>&1"


rule write_paper_tables:
    input:
        CHECKOUT,
    output:
        report(
            "results/tables/table1_networks.md",
            caption="../report/networks.rst",
            category="Tables",
            labels={"table": "1: networks"},
        ),
        report(
            "results/tables/table2_variants.md",
            caption="../report/variants.rst",
            category="Tables",
            labels={"table": "2: variants"},
        ),
    log:
        "results/logs/tables.log",
    params:
        changes=CHANGES,
        fingerprint=digest(
            list(map(CONFIG.case, CONFIG.case_files)), CONFIG.file.variants, study_code("tables.py")
        ),
    conda:
        CONDA
    shell:
        "python workflow/study.py tables {params.changes:q} {output:q} > {log:q} 2>&1"


rule summarise_matrix:
    input:
        run_files(CONFIG.runs()),
        CHECKOUT,
    output:
        "results/tables/summary.csv",
    log:
        "results/logs/summary.log",
    params:
        changes=CHANGES,
        code=study_code("tables.py"),
    conda:
        CONDA
    shell:
        "python workflow/study.py summary {params.changes:q} {output:q} > {log:q} 2>&1"


rule tabulate_parameter_update:
    input:
        CHECKOUT,
        parameter_scores=parameter_update_files(),
    output:
        "results/tables/parameter_update.md",
    log:
        "results/logs/parameter-update/table.log",
    params:
        code=study_code("parameter_update.py"),
    conda:
        CONDA
    shell:
        "python workflow/study.py parameter-update-table {output:q} {input.parameter_scores:q} > {log:q} 2>&1"


rule judge_claims:
    input:
        run_files(runs_of("reproduction")),
        CHECKOUT,
        parameter_scores=parameter_update_files(),
        template="workflow/templates/reproduction.md",
    output:
        "docs/reproduction.md",
    log:
        "results/logs/reproduction.log",
    params:
        changes=CHANGES,
        fingerprint=digest(CONFIG.case("sod"), picture_code(), study_code("claims/*.py", "tables.py", "twin.py")),
    conda:
        CONDA
    shell:
        "python workflow/study.py reproduction {params.changes:q} {input.template:q} {output:q} "
        "{input.parameter_scores:q} > {log:q} 2>&1"


rule compare_methods:
    input:
        run_files(runs_of("compare")),
        CHECKOUT,
        posteriors=posterior_files(),
        template="workflow/templates/comparison.md",
    output:
        "docs/comparison.md",
        "paper_figures/comparison.png",
        "paper_figures/comparison.pdf",
    log:
        "results/logs/comparison.log",
    params:
        changes=CHANGES,
        code=picture_code() + study_code("tables.py", "comparison.py", "figures/beyond.py", "figures/common.py"),
    conda:
        CONDA
    shell:
        "python workflow/study.py compare {params.changes:q} {input.template:q} {output:q} "
        "{input.posteriors:q} > {log:q} 2>&1"


rule score_flume:
    input:
        run_files(runs_of("flume")),
        CHECKOUT,
        template="workflow/templates/flume.md",
    output:
        "docs/flume.md",
    log:
        "results/logs/flume.log",
    params:
        changes=CHANGES,
        code=study_code("tables.py", "flume.py"),
    conda:
        CONDA
    shell:
        "python workflow/study.py flume {params.changes:q} {input.template:q} {output:q} > {log:q} 2>&1"


rule score_tube:
    input:
        run_files(runs_of("stanford-tube")),
        CHECKOUT,
        template="workflow/templates/tube-shots.md",
    output:
        "docs/tube-shots.md",
    log:
        "results/logs/tube.log",
    params:
        changes=CHANGES,
        code=study_code("tables.py", "tube.py"),
    conda:
        CONDA
    shell:
        "python workflow/study.py tube {params.changes:q} {input.template:q} {output:q} > {log:q} 2>&1"


rule compare_networks:
    input:
        run_files(runs_of("fourier")),
        CHECKOUT,
        template="workflow/templates/your-network.md",
    output:
        "docs/your-network.md",
    log:
        "results/logs/fourier.log",
    params:
        changes=CHANGES,
        code=study_code("tables.py", "comparison.py"),
    conda:
        CONDA
    shell:
        "python workflow/study.py fourier {params.changes:q} {input.template:q} {output:q} > {log:q} 2>&1"
