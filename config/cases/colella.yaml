# Two blast waves that collide between walls, after Woodward and Colella.
initial_condition: hot_ends
grid: {cells: [400], lower: [0], upper: [1]}
boundaries: walls
solver: {time_step: 2e-5, end_time: 0.032}

truth:
  parameters:
    left_edge: 0.15
    right_edge: 0.85
    p_left: 1000
    p_right: 100

members: 40
prior:  # cut off at 2.5 standard deviations
  left_edge: {mean: 0.18, std: 0.04, low: 0.08, high: 0.28}
  right_edge: {mean: 0.82, std: 0.04, low: 0.72, high: 0.92}
  p_left: {mean: 950, std: 80, low: 750, high: 1150}
  p_right: {mean: 110, std: 12, low: 80, high: 140}

observations:
  variable: p
  sensors: 16
  interval: 0.004
  noise: {relative: 0.03, absolute: 2}

network: {hidden_layers: 4, width: 64}

methods:
  # The rival's best settings, from benchmarks/tune_rivals.py.
  normal-score: {inflation: 1.1}
