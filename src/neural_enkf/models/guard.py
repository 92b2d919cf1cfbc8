"""Run the command in the arguments, and end all that it started once our standard input closes.

That input is a pipe from the run, which closes however the run ends, even by SIGKILL. This file is
run as a script, apart from the terminal, and imports nothing of the package.
"""

import os
import select
import signal
import subprocess
import sys
import time
from contextlib import suppress

GRACE_SECONDS = 2.0  # in which mpirun, say, can end its own processes
WATCH_SECONDS = 0.02  # between two looks at a running command
ENDING_SECONDS = 0.01  # between two looks at a command that was asked to end

# The exit statuses are those that a shell would give.
CANNOT_RUN = 127
KILLED_BY_SIGNAL = 128  # plus the signal's number


def main() -> int:
    """Run the command, and return its exit status."""
    command = sys.argv[1:]
    try:
        child = subprocess.Popen(command, stdin=subprocess.DEVNULL, process_group=0)
    except OSError as error:
        print(f"{command[0]}: {error.strerror}", file=sys.stderr)
        return CANNOT_RUN

    signal.signal(signal.SIGTERM, _exit_on_signal)
    try:
        _wait_for_child_or_closed_input(child)
    finally:
        _end_process_group(child)

    status = child.wait()
    if status < 0:  # Python's way to name a signal
        return KILLED_BY_SIGNAL - status
    return status


def _exit_on_signal(number: int, frame: object) -> None:
    """Leave by an exception, so that the command's processes are still ended."""
    sys.exit(KILLED_BY_SIGNAL + number)


def _wait_for_child_or_closed_input(child: subprocess.Popen[bytes]) -> None:
    while child.poll() is None:
        # Nothing is written to the pipe, so it becomes readable only by closing.
        readable, _, _ = select.select([sys.stdin], [], [], WATCH_SECONDS)
        if readable:
            return


def _end_process_group(child: subprocess.Popen[bytes]) -> None:
    """Ask the command and all that it started to end, and then kill what is left."""
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(child.pid, signal.SIGTERM)
        deadline = time.monotonic() + GRACE_SECONDS
        while child.poll() is None and time.monotonic() < deadline:
            time.sleep(ENDING_SECONDS)
        os.killpg(child.pid, signal.SIGKILL)


if __name__ == "__main__":
    sys.exit(main())
