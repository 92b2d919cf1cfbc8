"""A front that moves at a given speed: front_solver.py start PLACE, or advance T0 T1 SPEED MEMBER.

Files in the folder that FAULTS names make a member fail: `crash-3`, `hang-3`, `idle-3`, `nan-3` or `once-3`.
"""

import math
import os
import subprocess
import sys
from pathlib import Path

X = [(cell + 0.5) / 60 for cell in range(60)]
STATE = Path("my state.csv")

if sys.argv[1] == "start":
    place = float(sys.argv[2])
else:
    start, end, speed = map(float, sys.argv[2:5])
    faults = {path.name for path in Path(os.environ["FAULTS"]).glob(f"*-{sys.argv[5]}")} if start else set()
    fault = min(faults, default="").split("-")[0]
    with Path(os.environ["FAULTS"], "calls").open("a") as calls:
        print(sys.argv[5], start, speed, file=calls)
    if fault == "once":
        Path(os.environ["FAULTS"], min(faults)).unlink()
    if fault in ("crash", "once"):
        STATE.write_text("half written")
        sys.exit("the solver blew up")
    if fault == "hang":
        child = subprocess.Popen(["sleep", "600"])
        Path(os.environ["FAULTS"], "pid").write_text(str(child.pid))
        child.wait()
    if fault == "idle":
        sys.exit()
    depths = [float(line.split(",")[1]) for line in STATE.read_text().split()[1:]]
    place = math.nan if fault == "nan" else sum(depths) / len(X) - 1 + speed * (end - start)
STATE.write_text("x,h\n" + "".join(f"{x},{1.5 - 0.5 * math.tanh((x - place) / 0.03)}\n" for x in X))
if sys.argv[1] == "advance" and not math.isnan(place):
    Path("probes").mkdir(exist_ok=True)
    rows = ["time,near,far"]
    for time in (start + (end - start) * k / 37 for k in range(1, 38)):
        values = (1.5 - 0.5 * math.tanh((x - place + speed * (end - time)) / 0.03) for x in (0.45, 0.6))
        rows.append(",".join(map(str, [time, *values])))
    Path(f"probes/{start}.csv").write_text("\n".join(rows))
