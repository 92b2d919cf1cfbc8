"""What the benchmarks share. Import it before numpy, so that it can hold BLAS to one core."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

os.environ |= dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")

HERE = Path(__file__).parent
sys.path.append(str(HERE.parent / "workflow"))  # for the package `studies`
COMMAND = [sys.executable, "-m", "neural_enkf"]
SCRATCH = tempfile.TemporaryDirectory()
OUT = Path(SCRATCH.name)
# A child's peak memory starts from its parent's, so a small process in between does the measuring.
MEASURE = (
    "import resource, subprocess, sys, time; began = time.perf_counter();"
    "subprocess.run(sys.argv[1:], check=True, stdout=sys.stderr);"
    "print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def process(*arguments: object, repeats: int = 1) -> tuple[float, float]:
    """Median seconds and peak gigabytes of a whole process."""
    measured = []
    for _ in range(repeats):
        done = subprocess.run(
            [sys.executable, "-c", MEASURE, *map(str, arguments)], capture_output=True, text=True
        )
        if done.returncode:
            sys.exit(done.stderr)
        measured.append([float(word) for word in done.stdout.split()])
    seconds, peak = map(median, zip(*measured, strict=True))
    return seconds, peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
