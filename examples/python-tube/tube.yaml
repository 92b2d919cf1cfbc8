# A shock tube in two Python functions. Eight pressure taps find the diaphragm and the driver's pressure.
model: {python: tube.py}

members: 24
prior:
  diaphragm: {mean: 0.55, std: 0.08, low: 0.3, high: 0.8}
  driver: {mean: 1.1, std: 0.1, low: 0.5}
estimate: [diaphragm, driver]

truth: {diaphragm: 0.45, driver: 1}
observations:
  variable: p
  sensors: [0.15, 0.25, 0.35, 0.45, 0.55, 0.65, 0.75, 0.85]
  noise: {absolute: 0.01}
  interval: 0.05
  end: 0.3
baseline: true
