# The flow and the prior of two-blasts.yaml, seen by 6 fast sensors.
based_on: two-blasts.yaml
members: 30
estimate: [x_1, y_1, p_1, x_2, y_2, p_2]

observations:
  variable: p
  sensors: [[0.1, 0.1], [0.1, 0.6], [0.5, 0.1], [0.5, 0.9], [0.9, 0.4], [0.9, 0.9]]
  noise: {relative: 0.03, absolute: 0.05}
  interval: 0.04
  sampling: 0.000833333333333  # 48 readings in a window
  end: 0.12
