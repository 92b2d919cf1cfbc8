"""Write forecast.nc and observations.csv, of a dam break in metres, and the examples' simulated records."""

import contextlib
import runpy
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
import yaml

import neural_enkf

LENGTH, DEPTH = 2000.0, 10.0  # metres
MEMBERS, GAUGES = 30, (np.arange(12) + 0.5) / 12
SOLVER = runpy.run_path(str(Path(__file__).parent / "pyro/template/dam.py"))
X, dam = SOLVER["X"], SOLVER["dam"]


def advance(state: xr.Dataset) -> xr.Dataset:
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):  # pyro leaves a file behind
        return SOLVER["advance"](state, 0.06)


random = np.random.default_rng(1)
members = [
    advance(advance(dam(random.normal(0.55, 0.07), random.normal(1.05, 0.08)))) for _ in range(MEMBERS)
]
forecast = xr.concat(members, "member").assign_coords(x=("x", LENGTH * X, {"units": "m"}))
forecast["depth"] = (DEPTH * forecast.depth).astype("f4").assign_attrs(units="m")
forecast["velocity"] = (np.sqrt(9.81 * DEPTH) * forecast.velocity).astype("f4").assign_attrs(units="m s-1")
forecast.assign_attrs(title="A dam break, from pyro's shallow-water solver").to_netcdf(
    Path(__file__).with_name("forecast.nc")
)

readings = (
    DEPTH
    * advance(advance(dam(0.47, 1.0))).depth.interp(x=GAUGES).values
    * random.normal(1, 0.03, GAUGES.size)
)
table = pd.DataFrame({"x": LENGTH * GAUGES, "variable": "depth", "value": readings, "sigma": 0.03 * readings})
table.round(2).to_csv(Path(__file__).with_name("observations.csv"), index=False)

# The tube's own model stands in for a laboratory. The scope starts 2.1 ms after the burst.
folder = Path(__file__).with_name("oscilloscope")
case = yaml.safe_load((folder / "shot.yaml").read_text())
seen = {"sensors": folder / "sensors.csv", "times": [0.0121], "sampling": 2e-5}
case |= {"members": 2, "truth": {"driver": 6e5, "friction": 1.3}, "observations": seen}
traces = neural_enkf.run(case, method="es-mda").trace_observation.T.to_pandas().loc[0.00211:] / 1e5
traces = traces.set_axis(1e3 * (traces.index - 0.0021)).set_axis([f"CH{k} (bar)" for k in (1, 2, 3)], axis=1)
text = traces.to_csv(index_label="Time (ms)", float_format="%.3f")
(folder / "scope.csv").write_text(f"Simulated shot\n{text}")

# A front as a camera sees it, from the blast's own model on a grid four times as fine. Each radius is read
# with an error of 1 cm, which is an error in time of 1 cm over the front's speed.
folder = Path(__file__).with_name("blast-energy")
case = yaml.safe_load((folder / "blast.yaml").read_text())
case["tube"]["cells"] *= 4
radii = np.linspace(0.5, 3.9, 171)
stations = pd.DataFrame({"x": radii, "variable": "p", "threshold": 1.3e5, "sigma": 1e-5})
case["observations"] = {"arrivals": stations, "end": 0.006}
times = neural_enkf.simulate(case, {"energy": case["reference"]["energy"]}).arrival.values
frames = 2.5e-4 * np.arange(1, 21)
seen_radii = np.interp(frames, times, radii) + np.random.default_rng(1).normal(0, 0.01, frames.size)
sigma = 0.01 * np.interp(frames, times, np.gradient(times, radii))
front = {
    "name": [f"frame {number}" for number in range(1, 21)],
    "x (m)": seen_radii.round(3),
    "variable": "p",
}
front |= {"threshold (bar)": 1.3, "time (ms)": (1e3 * frames).round(2), "sigma (ms)": (1e3 * sigma).round(4)}
pd.DataFrame(front).to_csv(folder / "front.csv", index=False)
