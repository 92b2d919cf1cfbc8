cores: all
keep-going: true  # one failed job does not stop the others
rerun-incomplete: true  # an interrupted run resumes from its checkpoints
show-failed-logs: true
scheduler: greedy  # the default solves an integer program before every job
