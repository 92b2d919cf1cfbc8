# The inviscid Burgers equation: section 4.1 of the paper.
# The paper gives no numbers for the profile or the prior. Those below are ours.
initial_condition: trapezoids
grid: {cells: [400], lower: [0], upper: [1]}
solver: {time_step: 2e-4, end_time: 0.5}

truth:
  parameters:
    base: 0.2
    ramp: 0.04
    left_height: 0.3
    left_centre: 0.2
    left_top: 0.08
    right_height: 0.8
    right_centre: 0.55
    right_top: 0.16

members: 40
prior:
  base: {mean: 0.21, std: 0.02}
  left_height: {mean: 0.32, std: 0.05, low: 0, zero_every: 5}  # 8 of 40 members lack it
  left_centre: {mean: 0.21, std: 0.02}
  left_top: {mean: 0.08, std: 0.01, low: 0}
  right_height: {mean: 0.76, std: 0.08, low: 0}
  right_centre: {mean: 0.57, std: 0.04}
  right_top: {mean: 0.16, std: 0.02, low: 0}

observations:
  variable: u
  sensors: 12
  interval: 0.01
  noise: {relative: 0.05, minimum: 5e-3}

network: {hidden_layers: 4, width: 50}

methods:
  # The rivals' best settings, from benchmarks/tune_rivals.py.
  log: {inflation: 1.02}
  normal-score: {inflation: 1.1}
  particle: {observation_inflation: 256}
