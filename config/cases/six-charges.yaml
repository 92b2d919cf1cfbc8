# Six charges in a closed tube: twelve shocks, whose places are uncertain in six independent ways.
initial_condition: charges
grid: {cells: [800], lower: [0], upper: [1]}
boundaries: walls
solver: {time_step: 2e-4, end_time: 0.048}

truth:
  parameters:
    radius: 0.015
    x_1: 0.09833
    p_1: 6.5
    x_2: 0.23
    p_2: 5.3
    x_3: 0.42667
    p_3: 6.3
    x_4: 0.56833
    p_4: 6.9
    x_5: 0.77
    p_5: 5.6
    x_6: 0.90667
    p_6: 5.2

members: 30
prior:  # cut off at 2.5 standard deviations
  x_1: {mean: 0.08333, std: 0.018, low: 0.03833, high: 0.12833}
  p_1: {mean: 6, std: 0.8, low: 4, high: 8}
  x_2: {mean: 0.25, std: 0.018, low: 0.205, high: 0.295}
  p_2: {mean: 6, std: 0.8, low: 4, high: 8}
  x_3: {mean: 0.41667, std: 0.018, low: 0.37167, high: 0.46167}
  p_3: {mean: 6, std: 0.8, low: 4, high: 8}
  x_4: {mean: 0.58333, std: 0.018, low: 0.53833, high: 0.62833}
  p_4: {mean: 6, std: 0.8, low: 4, high: 8}
  x_5: {mean: 0.75, std: 0.018, low: 0.705, high: 0.795}
  p_5: {mean: 6, std: 0.8, low: 4, high: 8}
  x_6: {mean: 0.91667, std: 0.018, low: 0.87167, high: 0.96167}
  p_6: {mean: 6, std: 0.8, low: 4, high: 8}

observations:
  variable: p
  sensors: 48
  interval: 0.008
  noise: {relative: 0.03, absolute: 0.01}

network: {hidden_layers: 4, width: 64}

methods:
  # The rival's best settings, from benchmarks/tune_rivals.py.
  normal-score: {observation_inflation: 256, inflation: 1.1}
