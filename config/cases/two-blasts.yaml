# Two blast waves that meet, each of uncertain place and strength.
initial_condition: charges_2d
grid: {cells: [64, 64], lower: [0, 0], upper: [1, 1]}
boundaries: open
solver: {time_step: 1e-3, end_time: 0.06}

truth:
  parameters:
    radius: 0.1
    x_1: 0.3
    y_1: 0.35
    p_1: 20
    x_2: 0.7
    y_2: 0.65
    p_2: 12

members: 30
prior:  # cut off at 2.5 standard deviations
  x_1: {mean: 0.33, std: 0.05, low: 0.205, high: 0.455}
  y_1: {mean: 0.31, std: 0.05, low: 0.185, high: 0.435}
  p_1: {mean: 19, std: 2, low: 14, high: 24}
  x_2: {mean: 0.66, std: 0.05, low: 0.535, high: 0.785}
  y_2: {mean: 0.68, std: 0.05, low: 0.555, high: 0.805}
  p_2: {mean: 13, std: 2, low: 8, high: 18}

observations:
  variable: p
  sensors: 8
  interval: 0.012
  noise: {relative: 0.03, absolute: 0.05}

rounding: {cycles: down}

network: {hidden_layers: 6, width: 100}

methods:
  # The rival's best settings, from benchmarks/tune_rivals.py.
  normal-score: {observation_inflation: 16}
