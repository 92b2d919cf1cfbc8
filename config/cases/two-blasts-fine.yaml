# The flow, the prior and the sensors of two-blasts.yaml, on a grid four times as fine.
based_on: two-blasts.yaml
grid: {cells: [256, 256], lower: [0, 0], upper: [1, 1]}
solver: {time_step: 2.5e-4, end_time: 0.06}
