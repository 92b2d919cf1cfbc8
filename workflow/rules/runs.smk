rule run_experiment:
    """Checkpoints are not declared as outputs, because Snakemake deletes those before a job."""
    input:
        outdated_marker,
    output:
        states="results/{case}/{variant}/{method}/seed-{seed}/states.nc",
        metrics="results/{case}/{variant}/{method}/seed-{seed}/metrics.csv",
    log:
        "results/logs/run/{case}/{variant}/{method}/seed-{seed}.log",
    params:
        # These two decide a rerun, so another case's settings or a figure's code do not.
        settings=run_settings,
        code=run_code,
        folder=subpath(output.states, parent=True),
    threads: 1
    conda:
        CONDA
    shell:
        "python -m neural_enkf.jobs run {params.settings:q} {params.folder:q} --threads {threads} > {log:q} 2>&1"


rule sample_posterior:
    output:
        "results/posterior/seed-{seed}.csv",
    log:
        "results/logs/posterior/seed-{seed}.log",
    params:
        settings=posterior_settings,
        code=whole_code_digest() + study_code("posterior.py", "twin.py"),
    conda:
        CONDA
    shell:
        "python workflow/study.py posterior {params.settings:q} {output:q} > {log:q} 2>&1"


rule update_parameters:
    output:
        "results/parameter-update/seed-{seed}.csv",
    log:
        "results/logs/parameter-update/seed-{seed}.log",
    params:
        settings=parameter_update_settings,
        code=whole_code_digest() + study_code("parameter_update.py", "twin.py"),
    conda:
        CONDA
    shell:
        "python workflow/study.py parameter-update {params.settings:q} {output:q} > {log:q} 2>&1"


rule log_runs:
    """On the submitting host, so that cluster nodes never touch SQLite."""
    localrule: True
    input:
        lambda wildcards: run_files(runs_of(wildcards.target)),
    output:
        touch("results/logged/{target}.txt"),
    log:
        "results/logs/mlflow/{target}.log",
    params:
        tracker=digest(TRACKING_URI, os.getcwd()),
    conda:
        CONDA
    shell:
        "python -m neural_enkf.jobs log > {log:q} 2>&1; grep '^warning: ' {log:q} >&2 || true"


rule mlflow:
    """Log every finished run that the tracker lacks. Computes nothing."""
    localrule: True
    log:
        "results/logs/mlflow/on-demand.log",
    conda:
        CONDA
    shell:
        "python -m neural_enkf.jobs log 2>&1 | tee {log:q}"
