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

GRACE = 2.0  # seconds in which mpirun, say, can end its own processes


def main() -> int:
    try:
        child = subprocess.Popen(sys.argv[1:], stdin=subprocess.DEVNULL, process_group=0)
    except OSError as error:
        print(f"{sys.argv[1]}: {error.strerror}", file=sys.stderr)
        return 127
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
    try:
        while child.poll() is None and not select.select([0], [], [], 0.02)[0]:
            pass
    finally:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(child.pid, signal.SIGTERM)
            deadline = time.monotonic() + GRACE
            while child.poll() is None and time.monotonic() < deadline:
                time.sleep(0.01)
            os.killpg(child.pid, signal.SIGKILL)
    status = child.wait()
    return status if status >= 0 else 128 - status


if __name__ == "__main__":
    sys.exit(main())
