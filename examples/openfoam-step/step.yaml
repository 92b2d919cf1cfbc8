# Supersonic flow over a step in OpenFOAM. Pressures on the walls give the inflow's Mach number.
model:
  template: template
  start: blockMesh
  advance: rhoCentralFoam
  fill: [system/controlDict, 0/U, constant/inflow]
  state: .
  environment: {WM_PROJECT_DIR: /usr/share/openfoam}  # Debian's, unless yours is set
  time_limit: 120

members: 16
prior:
  mach: {mean: 2.7, std: 0.25, low: 2.1, high: 3.6}
estimate: [mach]

truth: {mach: 3}
observations: {sensors: taps.csv, interval: 0.5, end: 2, withheld: [roof2]}
baseline: true
