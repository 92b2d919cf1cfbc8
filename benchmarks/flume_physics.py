"""How well the flume's model does by itself, at the laboratory's roughness and several levels."""

import logging

import numpy as np

import neural_enkf
from neural_enkf.support.yaml_files import SHIPPED_CONFIG, read_yaml


def main() -> None:
    logging.disable(logging.INFO)
    case = read_yaml(SHIPPED_CONFIG / "cases/flume.yaml")
    case["observations"]["sensors"] = SHIPPED_CONFIG / "cases/flume/sensors.csv"
    for level in (0.3, 0.35, 0.4):
        prior = {"level": {"mean": level, "std": 1e-9}, "manning": {"mean": 0.01, "std": 1e-9, "log": True}}
        states = neural_enkf.run(case | {"members": 2, "prior": prior}, method="none").isel(stage=0, member=0)
        along = (states.trace - states.trace_observation)[:5]
        errors = (states.predicted - states.observation)[states.time >= 5]
        groups = {"traces of G1-G5": along, "G6": errors[:, 5], "velocities": errors[:, 6:]}
        said = ", ".join(f"{name} {np.sqrt((own**2).mean()):.3f}" for name, own in groups.items())
        print(f"level {level}: RMSE of {said}; the traces' bias {along.mean():+.3f}")


if __name__ == "__main__":
    main()
