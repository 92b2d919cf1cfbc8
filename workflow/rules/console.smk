"""What make shows: a line per job, any failure, and where the results are. Snakemake's log has the rest."""

import logging
import signal


class JobLines(logging.Filter):
    def __init__(self):
        super().__init__()
        self.jobs, self.finished = {}, None
        self.tried_logging = self.interrupted = False

    def filter(self, record):
        event = str(getattr(record, "event", "")).lower().rpartition(".")[2]
        if event == "job_info":
            self.jobs[record.jobid] = self.title(record)
            self.tried_logging |= record.rule_name in ("log_runs", "mlflow")
        elif event == "job_finished":
            self.finished = self.jobs.get(record.job_id)
        elif event == "progress" and self.finished:
            print(f"[{record.done}/{record.total}] {self.finished}", file=sys.stderr, flush=True)
        elif str(record.msg).startswith("Nothing to be done"):
            print("Nothing to be done.", file=sys.stderr)
            say_where_the_results_are()
        elif str(record.msg).startswith("Creating conda environment"):
            print("Building the jobs' conda environment. This takes some minutes, once.", file=sys.stderr)
        elif self.interrupted and (event == "job_error" or str(record.msg).startswith("RuleException")):
            return False  # those jobs were stopped, and did not fail
        return record.levelno >= logging.WARNING or event.endswith("error")

    @staticmethod
    def title(job):
        if job.rule_name == "log_runs":
            return "logged the runs in MLflow"
        if job.rule_name == "run_experiment":
            return str(Path(job.output[0]).parent)
        return job.output[0] if job.output else job.rule_name

    def interrupt(self, *_):
        self.interrupted = True
        # make passes on a SIGTERM that its group got already, which must not break into the clean-up.
        signal.signal(signal.SIGTERM, lambda *_: None)
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # a second Ctrl-C ends it at once
        raise KeyboardInterrupt


LINES = JobLines()
CHATTY = {"--verbose", "-p", "--printshellcmds", "-n", "--dry-run", "--dryrun"} & set(sys.argv)

if workflow.is_main_process and not CHATTY:
    for handler in logger.handlers:
        if handler.name == "DefaultStreamHandler":
            handler.filters.insert(0, LINES)


def say_where_the_results_are():
    print(
        "Runs are in results/, figures in paper_figures/, and tables in results/tables/ and docs/. "
        "`make ui` shows the runs.",
        file=sys.stderr,
    )


onstart:
    # SIGTERM too: Snakemake's own handler can deadlock, and would keep the folder locked.
    signal.signal(signal.SIGTERM, LINES.interrupt)
    signal.signal(signal.SIGINT, LINES.interrupt)


onsuccess:
    say_where_the_results_are()


onerror:
    if LINES.interrupted:
        print("Interrupted. The same command goes on from here.", file=sys.stderr)
    elif not LINES.tried_logging:
        # A failed job holds back the logging rule, though the other runs are worth seeing.
        shell("python -m neural_enkf.jobs log || true")
