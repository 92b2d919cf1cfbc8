# A shock tube in OpenFOAM. Ten pressure taps find the diaphragm and the driver's pressure.
model:
  template: template
  start: blockMesh && setFields
  advance: rhoCentralFoam
  fill: [system/controlDict, system/setFieldsDict]
  state: .
  environment: {WM_PROJECT_DIR: /usr/share/openfoam}  # Debian's, unless yours is set
  time_limit: 120

members: 20
prior:
  diaphragm: {mean: 0.55, std: 0.08, low: 0.3, high: 0.8}
  driver: {mean: 1.1e5, std: 1e4, low: 5e4}
estimate: [diaphragm, driver]

truth: {diaphragm: 0.45, driver: 1e5}
observations: {sensors: taps.csv, interval: 1.5e-4, end: 6e-4}
baseline: true
