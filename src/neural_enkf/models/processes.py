"""A member's commands as processes on this machine, which never outlive the run."""

import os
import shlex
import subprocess
import sys
import time
from collections.abc import Mapping
from pathlib import Path
from threading import Event, Lock
from typing import NamedTuple

GUARD = Path(__file__).with_name("guard.py")
# Held while a state is open, because neither netCDF's library nor VTK may be entered by two threads.
# Held while a process starts, too: for a moment it shares our open files, and would keep HDF5's lock on one.
FILES = Lock()


class Task(NamedTuple):
    commands: list[list[str]]
    folder: Path
    log: Path
    environment: Mapping[str, str]  # for the names that are not set already
    time_limit: float | None


def environment_with(defaults: Mapping[str, str]) -> dict[str, str]:
    """`python` is the one that runs the package, whether or not its environment is activated."""
    path = os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()])
    return {**defaults, **os.environ, "PATH": path}


def execute(task: Task, stop: Event | None = None) -> str | None:
    """Why the task failed, if it did."""
    deadline, stop = time.monotonic() + (task.time_limit or float("inf")), stop or Event()
    # Some solvers take their folder from PWD.
    environment = environment_with(task.environment) | {"PWD": str(task.folder)}
    for command in task.commands:
        with task.log.open("a") as log:
            print(f"$ {shlex.join(command)}", file=log, flush=True)
            guarded = [sys.executable, "-I", "-S", str(GUARD), *command]
            streams: dict = {"stdin": subprocess.PIPE, "stdout": log, "stderr": log}
            with FILES:
                guard = subprocess.Popen(
                    guarded, cwd=task.folder, env=environment, start_new_session=True, **streams
                )
            # Leaving this block closes the pipe, and waits until the guard has ended the command.
            with guard:
                while guard.poll() is None:
                    if stop.wait(0.01):
                        return "was interrupted"
                    if time.monotonic() > deadline:
                        return f"{command[0]} ran past the time limit of {task.time_limit:g} s"
        if guard.returncode:
            return f"{command[0]} ended with the status {guard.returncode}"
    return None
