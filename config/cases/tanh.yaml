# A smooth stand-in for a shock, analysed once: sections 2.2 and 3.4 of the paper.
# It has no solver and no interval, and so no variants C1 and C2.
initial_condition: tanh
grid: {cells: [200], lower: [-1], upper: [1], points: nodes}

truth:
  parameters: {left: 1.0, right: 0.2, steepness: 25, position: 0}

members: 50
prior:
  left: {mean: 1.02, std: 0.1}
  right: {mean: 0.22, std: 0.03}
  steepness: {mean: 25, std: 4, low: 0}
  position: {mean: 0, std: 0.1, low: -1, high: 1}

observations:
  variable: h
  sensors: 10
  noise: {absolute: 0.03}

network: {hidden_layers: 3, width: 8}
store_networks: true

methods:
  published:
    training: {first_max_steps: 10000, max_steps: 10000}
  # The rivals' best settings, from benchmarks/tune_rivals.py.
  particle: {observation_inflation: 4}
