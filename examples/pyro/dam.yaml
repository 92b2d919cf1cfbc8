# A dam break in pyro (pip install pyro-hydro). Twelve gauges find the dam and its height.
model:
  template: template
  start: python dam.py start {position} {height}
  advance: python dam.py advance {dt}
  state: state.nc

members: 12
prior:
  position: {mean: 0.55, std: 0.07}
  height: {mean: 1.05, std: 0.08, low: 0.2}
estimate: [position, height]

truth: {position: 0.47, height: 1}
observations: {sensors: gauges.csv, times: [0.08, 0.18]}
