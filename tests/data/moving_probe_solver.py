"""A front that moves at the speed 1: moving_probe_solver.py PLACE T0 T1 PROBE [COLUMN...].

It writes its state, an OpenFOAM probe at PROBE, and the field's mean in a table under each COLUMN.
"""

import math
import sys
from pathlib import Path

X = [(cell + 0.5) / 100 for cell in range(100)]
place, start, end, probe = map(float, sys.argv[1:5])
columns = sys.argv[5:]


def depth(x, time):
    return 1.5 - 0.5 * math.tanh((x - place - time) / 0.05)


Path("state.csv").write_text("x,h\n" + "".join(f"{x},{depth(x, end)}\n" for x in X))
times = [start + (end - start) * step / 40 for step in range(41)]
Path("probes").mkdir(exist_ok=True)
rows = [f"{time} {depth(probe, time)}" for time in times]
Path("probes/h").write_text("\n".join([f"# Probe 0 ({probe} 0 0)", *rows]))
if columns:
    means = [sum(depth(x, time) for x in X) / len(X) for time in times]
    rows = [
        ",".join(map(str, [time] + [mean] * len(columns))) for time, mean in zip(times, means, strict=True)
    ]
    Path("probes/means.csv").write_text("\n".join([",".join(["time", *columns]), *rows]))
