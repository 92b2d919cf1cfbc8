# A shock that runs into ripples of density, after Shu and Osher. The density is observed.
initial_condition: shock_into_ripples
grid: {cells: [400], lower: [0], upper: [1]}
boundaries: open
solver: {time_step: 2.5e-4, end_time: 0.16}

truth:
  parameters:
    position: 0.15
    strength: 1
    phase: 0

members: 40
prior:  # cut off at 2.5 standard deviations
  position: {mean: 0.19, std: 0.05, low: 0.065, high: 0.315}
  strength: {mean: 0.97, std: 0.05, low: 0.845, high: 1.095}
  phase: {mean: 0.4, std: 0.7, low: -1.35, high: 2.15}

observations:
  variable: rho
  sensors: 20
  interval: 0.02
  noise: {relative: 0.03, absolute: 0.03}

network: {hidden_layers: 4, width: 64}

methods:
  # The rival's best settings, from benchmarks/tune_rivals.py.
  normal-score: {observation_inflation: 16}
