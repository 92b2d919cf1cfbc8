# A shock that runs around a ring, and starts on either side of its seam.
initial_condition: sawtooth
grid: {cells: [400], lower: [0], upper: [1]}
boundaries: periodic
solver: {time_step: 5e-4, end_time: 0.48}

truth:
  parameters:
    position: 0.9
    strength: 1.5

members: 40
prior:  # cut off at 2.5 standard deviations
  position: {mean: 0.95, std: 0.12, low: 0.65, high: 1.25}
  strength: {mean: 1.4, std: 0.15, low: 1.025, high: 1.775}

observations:
  variable: p
  sensors: 8
  interval: 0.06
  noise: {relative: 0.03, absolute: 0.01}

network: {hidden_layers: 4, width: 64}

methods:
  # The rival's best settings, from benchmarks/tune_rivals.py.
  normal-score: {observation_inflation: 4, inflation: 1.02}
