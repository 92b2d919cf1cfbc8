# The flow and the prior of colella.yaml, seen by 3 fast sensors.
based_on: colella.yaml
members: 30
estimate: [left_edge, right_edge, p_left, p_right]

observations:
  variable: p
  sensors: [0.3, 0.55, 0.75]
  noise: {relative: 0.03, absolute: 2}
  interval: 0.008
  sampling: 0.000166666666667  # 48 readings in a window
  end: 0.032
