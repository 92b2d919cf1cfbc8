# The 2D blast wave: section 4.3 of the paper. The flux and limiter are from its authors' examples.
initial_condition: blast
grid: {cells: [128, 128], lower: [0, 0], upper: [1, 1]}
solver: {time_step: 1e-4, end_time: 0.02, gamma: 1.4, flux: lax-friedrichs, limiter: minmod}

truth:
  parameters:
    {x_centre: 0.5, y_centre: 0.5, radius: 0.2, rho_inside: 1, p_inside: 100, rho_outside: 1, p_outside: 0.1}

members: 30
prior:
  x_centre: {mean: 0.53, std: 0.1, low: 0.3, high: 0.7}
  y_centre: {mean: 0.53, std: 0.1, low: 0.3, high: 0.7}
  radius: {mean: 0.19, std: 0.02, low: 0.16, high: 0.24}
  rho_inside: {mean: 1.05, std: 0.1, low: 0}
  p_inside: {mean: 102, std: 3, low: 0}

observations:
  variable: p
  sensors: 7
  span: [0.05, 0.95]
  interval: 4e-3
  noise: {relative: 0.03, absolute: 1e-3}

rounding: {sensors: up, cycles: down}  # B1 has 4 x 4 sensors; C1 has 2 cycles, and ends at 0.016

# Every method's analysed pressure is raised to the ambient one, as in the authors' example.
# The paper does not mention it. A run counts the cells that this touches.
floors: {p: 0.1}

network: {hidden_layers: 6, width: 100}

methods:
  published:
    training: {loss_target: 1e-5, first_max_steps: 100000, max_steps: 100000}
  chain-large:
    network: {hidden_layers: 8, width: 128}
  # The rivals' best settings, from benchmarks/tune_rivals.py.
  log: {observation_inflation: 64}
  normal-score: {observation_inflation: 16}
  particle: {observation_inflation: 64}
