# A blast wave that strikes a building in a walled yard. Sensors inside the building are left out.
initial_condition: charges_2d
grid: {cells: [64, 64], lower: [0, 0], upper: [1, 1]}
boundaries: walls
solids:
  - {lower: [0.555, 0.335], upper: [0.725, 0.665]}
solver: {time_step: 1e-3, end_time: 0.15}

truth:
  parameters:
    radius: 0.1
    x_1: 0.3
    y_1: 0.45
    p_1: 20

members: 30
prior:  # cut off at 2.5 standard deviations
  x_1: {mean: 0.27, std: 0.045, low: 0.1575, high: 0.3825}
  y_1: {mean: 0.5, std: 0.07, low: 0.325, high: 0.675}
  p_1: {mean: 19, std: 2, low: 14, high: 24}

observations:
  variable: p
  sensors: 7
  interval: 0.03
  noise: {relative: 0.03, absolute: 0.05}

rounding: {sensors: up, cycles: down}

network: {hidden_layers: 6, width: 100}

methods:
  # The rival's best settings, from benchmarks/tune_rivals.py.
  normal-score: {observation_inflation: 4}
