"""A member's commands as processes on this machine, which never outlive the run."""

import math
import os
import shlex
import subprocess
import sys
import time
from collections.abc import Mapping
from pathlib import Path
from threading import Event, Lock
from typing import NamedTuple, TextIO

GUARD = Path(__file__).with_name("guard.py")
POLL_SECONDS = 0.01  # between two looks at a running command

# Held while a state is open, because neither netCDF's library nor VTK may be entered by two threads.
# Held while a process starts, too: for a moment it shares our open files, and would keep HDF5's lock on one.
FILE_LOCK = Lock()


class Task(NamedTuple):
    """Commands to be run in a row for one member.

    Attributes:
        commands: The words of each command.
        folder: The folder in which they run.
        log: The file to which their output is added.
        environment: Values for the environment's variables that are not set already.
        time_limit: The seconds that all of them together may take, if there is a limit.
    """

    commands: list[list[str]]
    folder: Path
    log: Path
    environment: Mapping[str, str]
    time_limit: float | None


def environment_with(defaults: Mapping[str, str]) -> dict[str, str]:
    """Return this process's environment, with `defaults` for the variables that it lacks.

    On its PATH, `python` is the one that runs the package, whether or not its environment is activated.
    """
    python_folder = str(Path(sys.executable).parent)
    path = os.pathsep.join([python_folder, *os.get_exec_path()])
    return {**defaults, **os.environ, "PATH": path}


def execute(task: Task, stop: Event | None = None) -> str | None:
    """Run the task's commands, and return why they failed, or None if they did not.

    Args:
        task: The commands. None is started after one that fails.
        stop: An event by which another thread can interrupt them.
    """
    deadline = time.monotonic() + (task.time_limit or math.inf)
    stop = stop or Event()
    environment = environment_with(task.environment)
    environment["PWD"] = str(task.folder)  # some solvers take their folder from it

    for command in task.commands:
        with task.log.open("a") as log:
            print(f"$ {shlex.join(command)}", file=log, flush=True)
            # Leaving this block closes the pipe, and waits until the guard has ended the command.
            with _start_guarded(command, task.folder, environment, log) as guard:
                while guard.poll() is None:
                    if stop.wait(POLL_SECONDS):
                        return "was interrupted"
                    if time.monotonic() > deadline:
                        return f"{command[0]} ran past the time limit of {task.time_limit:g} s"
        if guard.returncode:
            return f"{command[0]} ended with the status {guard.returncode}"
    return None


def _start_guarded(
    command: list[str], folder: Path, environment: Mapping[str, str], log: TextIO
) -> subprocess.Popen[bytes]:
    """Start the guard, which runs the command for as long as the pipe to its standard input is open."""
    with FILE_LOCK:
        return subprocess.Popen(
            [sys.executable, "-I", "-S", str(GUARD), *command],  # isolated, and quick to start
            cwd=folder,
            env=environment,
            stdin=subprocess.PIPE,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
