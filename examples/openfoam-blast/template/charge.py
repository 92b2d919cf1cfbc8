"""Write the pressure of a charge into 0/p: charge.py X Y OVERPRESSURE."""

import math
import sys
from pathlib import Path

x, y, overpressure = map(float, sys.argv[1:])
# Its edge is spread over a cell. With setFields, a small move would change nothing, or a whole cell.
distances = [math.hypot(0.1 * i + 0.05 - x, 0.1 * j + 0.05 - y) for j in range(30) for i in range(40)]
values = [1e5 + overpressure * min(max(0.5 + (0.35 - distance) / 0.1, 0), 1) for distance in distances]
field = f"nonuniform List<scalar> {len(values)} ({' '.join(map(str, values))})"
Path("0/p").write_text(Path("0/p").read_text().replace("uniform 1e5", field))
