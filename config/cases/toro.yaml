# Two colliding shocks (Toro's fifth test). Not in the paper: the numbers are from its authors' examples.
initial_condition: shock_tube
grid: {cells: [400], lower: [0], upper: [1]}
solver: {time_step: 2e-5, end_time: 0.035, gamma: 1.4, flux: lax-friedrichs, limiter: van-albada}

truth:
  solution: exact
  parameters:
    rho_left: 5.99924
    u_left: 19.5975
    p_left: 460.894
    rho_right: 5.99242
    u_right: -6.19633
    p_right: 46.0950
    diaphragm: 0.4

members: 30
prior:
  rho_left: {mean: 5.99924, std: 0.2, low: 0}
  p_left: {mean: 460.894, std: 46.0894, low: 0}
  rho_right: {mean: 5.99242, std: 0.1, low: 0}
  p_right: {mean: 46.0950, std: 4.6095, low: 0}
  diaphragm: {mean: 0.45, std: 0.1, low: 0.1, high: 0.9}

observations:
  variable: p
  sensors: 10
  interval: 0.005
  noise: {relative: 0.05, absolute: 5}

rounding: {cycles: down}  # C1 has 3 cycles, and ends at 0.03

network: {hidden_layers: 4, width: 64}

methods:
  # The rivals' best settings, from benchmarks/tune_rivals.py.
  log: {observation_inflation: 4, inflation: 1.02}
  normal-score: {observation_inflation: 4}
  particle: {observation_inflation: 64}
