# Sod's tube with closed ends, seen by three fast sensors. The model is wrong: its gamma is not the truth's.
initial_condition: shock_tube
grid: {cells: [400], lower: [0], upper: [1]}
boundaries: walls
solver: {time_step: 5e-4, gamma: 1.4}

truth:
  parameters:
    {rho_left: 1, u_left: 0, p_left: 1, rho_right: 0.125, u_right: 0, p_right: 0.1, diaphragm: 0.5, gamma: 1.3}

members: 30
prior:
  diaphragm: {mean: 0.55, std: 0.12, low: 0.1, high: 0.9}
  p_left: {mean: 1.05, std: 0.05, low: 0}
  rho_left: {mean: 0.95, std: 0.05, low: 0}
estimate: [diaphragm, p_left, rho_left]

observations:
  variable: p
  sensors: [0.03, 0.6, 0.97]
  noise: {relative: 0.03, absolute: 0.01}
  interval: 0.4
  sampling: 0.00833333333333  # 48 readings in a window
  end: 4.8
