# The flow and the prior of shu-osher.yaml, seen by 3 fast sensors.
based_on: shu-osher.yaml
members: 30
estimate: [position, strength, phase]

observations:
  variable: rho
  sensors: [0.3, 0.45, 0.6]
  noise: {relative: 0.03, absolute: 0.03}
  interval: 0.04
  sampling: 0.000833333333333  # 48 readings in a window
  end: 0.16
