# The flow and the prior of ring.yaml, seen by 2 fast sensors.
based_on: ring.yaml
members: 30
estimate: [position, strength]

observations:
  variable: p
  sensors: [0.1, 0.45]
  noise: {relative: 0.03, absolute: 0.01}
  interval: 0.16
  sampling: 0.00333333333333  # 48 readings in a window
  end: 0.64
