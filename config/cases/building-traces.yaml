# The flow and the prior of building.yaml, seen by 5 fast sensors.
based_on: building.yaml
members: 30
estimate: [x_1, y_1, p_1]

observations:
  variable: p
  sensors: [[0.02, 0.3], [0.3, 0.02], [0.3, 0.98], [0.54, 0.5], [0.85, 0.2]]
  noise: {relative: 0.03, absolute: 0.05}
  interval: 0.06
  sampling: 0.00125  # 48 readings in a window
  end: 0.18
