from studies.proving.catalogue import BATCHES, METHODS


rule run_proving_batch:
    output:
        "results/proving/{method}/batch-{batch}.csv",
    log:
        "results/logs/proving/{method}/batch-{batch}.log",
    params:
        changes=CHANGES,
        settings=lambda wildcards: CONFIG.method(wildcards.method).model_dump_json(),
        code=proving_code,
    conda:
        CONDA
    shell:
        "python workflow/study.py proving-batch {params.changes:q} {wildcards.method:q} {wildcards.batch:q} "
        "{output:q} > {log:q} 2>&1"


rule score_proving_ground:
    input:
        CHECKOUT,
        batches=expand(rules.run_proving_batch.output, method=METHODS, batch=range(BATCHES)),
        template="workflow/templates/proving-ground.md",
    output:
        page="docs/proving-ground.md",
        table="results/tables/proving-ground.csv",
    log:
        "results/logs/proving/page.log",
    params:
        code=study_code("tables.py", "proving/page.py", "proving/released.csv"),
    conda:
        CONDA
    shell:
        "python workflow/study.py proving-page {input.template:q} {output.page:q} {output.table:q} "
        "{input.batches:q} > {log:q} 2>&1"


rule log_proving_ground:
    localrule: True
    input:
        rules.score_proving_ground.output.table,
    output:
        touch("results/logged/proving/trials.txt"),
    log:
        "results/logs/mlflow/proving/trials.log",
    params:
        tracker=digest(TRACKING_URI, os.getcwd()),
    conda:
        CONDA
    shell:
        "python workflow/study.py proving-log {input:q} > {log:q} 2>&1"


ruleorder: log_proving_ground > log_runs
