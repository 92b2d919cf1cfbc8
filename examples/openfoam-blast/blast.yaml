# A blast in a closed room, in OpenFOAM. Four probes on the walls find the charge's place and strength.
model:
  template: template
  start: blockMesh && python -S charge.py {east} {north} {overpressure}
  advance: rhoCentralFoam
  fill: [system/controlDict]
  state: .
  traces: postProcessing/probes/*/p
  environment: {WM_PROJECT_DIR: /usr/share/openfoam}  # Debian's, unless yours is set
  time_limit: 120

members: 12
prior:
  east: {mean: 2, std: 0.35, low: 0.6, high: 3.4}
  north: {mean: 1.5, std: 0.3, low: 0.6, high: 2.4}
  overpressure: {mean: 8e5, std: 0.3, log: true}
estimate: [east, north, overpressure]

truth: {east: 1.62, north: 1.78, overpressure: 1e6}
observations: {sensors: probes.csv, interval: 3e-3, sampling: 1e-4, end: 6e-3}
baseline: true
