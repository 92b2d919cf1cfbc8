import fcntl
import hashlib
import json
import os
import shlex
import shutil
import sys
import time
from functools import cache
from pathlib import Path

from neural_enkf.errors import InputError
from neural_enkf.runs.cases.config import Config, RunName
from neural_enkf.runs.cases.fingerprint import PACKAGE, whole_code_digest
from neural_enkf.runs.cases.source_digests import digest_of_sources

sys.path.insert(0, str(Path("workflow").absolute()))
from studies.figures.catalogue import COMPARED, FIGURES, FLUME, PAPER, TUBE

# Jobs use the Python that runs Snakemake, whether or not its environment is activated.
os.environ.update(PATH=os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()]))
if shlex.quote(sys.executable) != sys.executable:  # Snakemake hands it to a cluster job's shell unquoted
    sys.executable = Path(sys.executable).name

CHANGES = json.dumps(config)  # from --config and --configfile
STUDIES = Path("workflow/studies")
CONDA = "../envs/jobs.yaml"
# Newer than the committed figures and tables, so that a fresh clone computes them.
CHECKOUT = Path("results/.checkout")
# Renewed when a stored run turns out to have other settings or code, so that it is newer than that run.
OUTDATED = Path("results/.outdated")
TRACKING_URI = os.environ.get("MLFLOW_TRACKING_URI", "")
MEASURED = {"flume", "stanford-tube"}  # cases that are groups of the matrix too, and have a page
GROUPS_WITH_A_RULE = {"reproduction", "compare", "fourier", *MEASURED}
GROUPS_OF_A_PAGE = {
    "reproduction": ["reproduction", "more-seeds", "strategies"],
    "compare": ["compare", "ablation", "traces"],
}


def refuse(error):
    print(f"error: {error}", file=sys.stderr, flush=True)
    os._exit(2)  # Snakemake would bury an exception under a traceback


try:
    CONFIG = Config(Path("config"), config, *map(Path, workflow.overwrite_configfiles[-1:]))
    CONFIG.check()
    for run in {run for entry in FIGURES.values() for run in entry.runs}:
        CONFIG.experiment(run)
except InputError as error:
    refuse(error)

for name, path in CONFIG.case_files.items():
    if set(name) & set("{}") or not name.isprintable():
        refuse(f"{path}: a case's name may have no braces or control characters; rename the file")


def check_target_names(rules):
    """Each case and each group of the matrix becomes a rule."""
    for name, path in CONFIG.case_files.items():
        if name in rules | CONFIG.file.matrix.keys() and name not in MEASURED:
            refuse(f"{path}: a case cannot be named '{name}', which is a target of make already; rename it")
    for name in (CONFIG.file.matrix.keys() & rules) - GROUPS_WITH_A_RULE:
        refuse(f"{CONFIG.source}: matrix.{name}: is a target of make already; rename the group")


def clear_stale_locks():
    """Snakemake's locks outlive a killed process. One of the system's does not, and tells them apart."""
    alive = open("results/.running", "w")
    try:
        fcntl.flock(alive, fcntl.LOCK_EX | fcntl.LOCK_NB)
        for lock in Path(".snakemake/locks").glob("*.lock"):
            lock.unlink()
    except BlockingIOError:
        pass
    except OSError:  # a file system without locks
        return alive
    fcntl.flock(alive, fcntl.LOCK_SH)
    return alive


if workflow.is_main_process:
    CHECKOUT.parent.mkdir(exist_ok=True)
    for marker in (CHECKOUT, OUTDATED):
        if not marker.exists():
            marker.touch()
    RUNNING = clear_stale_locks()
    if not TRACKING_URI and not Path("results/mlflow.db").exists():
        shutil.rmtree("results/logged", ignore_errors=True)


wildcard_constraints:
    case=r"[^/]+",
    variant=r"[^/]+",
    method=r"[^/]+",
    seed=r"0|[1-9]\d*",
    figure="|".join(FIGURES),


def run_files(runs):
    return [str(run.folder / name) for run in runs for name in ("states.nc", "metrics.csv")]


def figure_files(names):
    return expand("paper_figures/{name}.{kind}", name=list(names), kind=["png", "pdf"])


def figures_of(case):
    return [name for name in FIGURES if f"_{case}_" in name or name == case.replace("-", "_")]


def logged(target):
    """A target's runs, and the receipt for logging them."""
    return [*run_files(runs_of(target)), f"results/logged/{target}.txt"]


def runs_of(target):
    if target == "all":
        return sorted({run for entry in PAPER.values() for run in entry.runs} | {RunName("toro")})
    if target == "matrix":
        return sorted({*runs_of("all"), *CONFIG.runs()})
    if target in CONFIG.case_files and target not in CONFIG.file.matrix:
        return sorted({own_run(target), *(run for name in figures_of(target) for run in FIGURES[name].runs)})
    return CONFIG.runs(*GROUPS_OF_A_PAGE.get(target, [target]))


def own_run(case):
    """The paper's filter, unless the matrix runs this case with other methods alone."""
    methods = [run.method for run in CONFIG.runs() if run.case == case]
    methods = methods or [CONFIG.default_method(case)]
    return RunName(case) if "chain" in methods else RunName(case, method=methods[0])


def run_of(wildcards):
    return RunName(wildcards.case, wildcards.variant, wildcards.method, int(wildcards.seed))


def experiment_of(wildcards):
    return CONFIG.experiment(run_of(wildcards))


def run_settings(wildcards):
    return experiment_of(wildcards).model_dump_json()


def run_code(wildcards):
    return experiment_of(wildcards).code


def stored_fingerprint(path):
    import netCDF4  # slow to import, and a fresh clone has nothing stored

    try:
        with netCDF4.Dataset(path) as states:
            return getattr(states, "fingerprint", None)
    except OSError:
        return None


@cache
def renew_outdated_marker():
    OUTDATED.write_text(f"{time.time()}\n")  # Snakemake looks at a small file's content too


def outdated_marker(wildcards):
    """An input that is newer than the stored run exactly if that run has another fingerprint.

    Snakemake remembers a run's settings in .snakemake. Results that were copied here come without that.
    """
    stored = run_of(wildcards).folder / "states.nc"
    if workflow.is_main_process and stored.exists():
        if stored_fingerprint(stored) != experiment_of(wildcards).fingerprint:
            renew_outdated_marker()
            return str(OUTDATED)
    return ancient(str(OUTDATED))


def parameter_update_settings(wildcards):
    return CONFIG.experiment(RunName("blast", method="enkf", seed=int(wildcards.seed))).model_dump_json()


def parameter_update_files():
    """The study meets the seeds on which the blast is run with no assimilation."""
    seeds = {run.seed for run in runs_of("reproduction") if (run.case, run.method) == ("blast", "none")}
    return expand("results/parameter-update/seed-{seed}.csv", seed=sorted(seeds))


def posterior_settings(wildcards):
    return CONFIG.experiment(RunName("sod", method="enkf", seed=int(wildcards.seed))).model_dump_json()


def posterior_files():
    seeds = sorted({run.seed for run in CONFIG.runs("compare") if run.case == "sod"})
    return expand("results/posterior/seed-{seed}.csv", seed=seeds or [0])


def digest(*parts):
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def picture_code():
    return digest_of_sources([*PACKAGE.glob("reports/pictures/*.py"), PACKAGE / "reports/checks/evidence.py"])


def study_code(*patterns):
    return digest_of_sources(path for pattern in patterns for path in STUDIES.glob(pattern))


def proving_code(wildcards):
    """A problem's row depends on the science, on the trials, on the verdict, and on the user's own parts."""
    judges = digest_of_sources([*PACKAGE.glob("runs/trials/*.py"), *PACKAGE.glob("reports/checks/*.py")])
    problems = study_code(*(f"proving/{name}.py" for name in ("catalogue", "faults", "problems", "scoring", "setups")))
    return digest(whole_code_digest(), judges, problems, CONFIG.method(wildcards.method).code)


def figure_fingerprint(wildcards):
    entry = FIGURES[wildcards.figure]
    cases = [CONFIG.case(source) for source in entry.sources if isinstance(source, str)]
    drawing_module = entry.drawer.split(".")[-2]
    code = picture_code(), study_code(f"figures/{drawing_module}.py", "figures/common.py", "twin.py", "replays.py")
    return digest(entry.drawer, cases, code, whole_code_digest())
