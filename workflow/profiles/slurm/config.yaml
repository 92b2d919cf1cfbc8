# make matrix PROFILE=slurm. docs/clusters.md gives the measurements behind these numbers.
executor: slurm
jobs: 100
keep-going: true
rerun-incomplete: true
show-failed-logs: true
scheduler: greedy
latency-wait: 60
retries: 1  # a run that reaches its time limit resumes from its checkpoints

default-resources:
  mem_mb: 1000
  runtime: 10
  # slurm_account: my-account
  # slurm_partition: my-partition

set-threads:
  run_experiment: "2 if wildcards.case in ('blast', 'two-blasts-fine') else 1"

set-resources:
  run_experiment:
    mem_mb: "2500 if wildcards.case in ('blast', 'two-blasts-fine') else 1500"
    runtime: "30 if wildcards.method in ('independent', 'published') else 10"
