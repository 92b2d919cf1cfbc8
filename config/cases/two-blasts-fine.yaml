# The flow, the prior and the sensors of two-blasts.yaml, on a grid four times as fine.
based_on: two-blasts.yaml
grid: {cells: [256, 256]}
solver: {time_step: 2.5e-4}
