# The Sod shock tube: section 4.2 of the paper.
initial_condition: shock_tube
grid: {cells: [400], lower: [0], upper: [1]}
solver: {time_step: 5e-4, end_time: 0.2, gamma: 1.4, flux: roe, limiter: van-albada}

truth:
  solution: exact
  parameters:
    {rho_left: 1, u_left: 0, p_left: 1, rho_right: 0.125, u_right: 0, p_right: 0.1, diaphragm: 0.5}

members: 40
prior:
  rho_left: {mean: 0.95, std: 0.05, low: 0}
  p_left: {mean: 1.05, std: 0.05, low: 0}
  rho_right: {mean: 0.13, std: 0.01, low: 0}
  p_right: {mean: 0.09, std: 0.01, low: 0}
  diaphragm: {mean: 0.55, std: 0.2, low: 0.1, high: 0.9}

observations:
  variable: p
  sensors: 10
  interval: 0.025
  noise: {relative: 0.05, absolute: 0.01}

network: {hidden_layers: 4, width: 64}

# Appendix C of the paper: one uncertain parameter, and no assimilation.
sensitivity:
  rho_left: {mean: 1, std: 0.1, low: 0}

methods:
  # The rivals' best settings, from benchmarks/tune_rivals.py.
  log: {inflation: 1.02}
  particle: {observation_inflation: 64}
