# The set-up of OpenFOAM's tutorial damBreak, for interFoam. Pressures on the walls find the water column's size.
# To use your copy of the tutorial as the template, change the four lines that are marked CHANGED in this one.
model:
  template: template
  start: blockMesh && setFields
  advance: interFoam
  fill: [system/controlDict, system/setFieldsDict]
  state: .
  environment: {WM_PROJECT_DIR: /usr/share/openfoam}  # Debian's, unless yours is set
  time_limit: 120

members: 16
prior:
  width: {mean: 0.17, std: 0.025, low: 0.08, high: 0.26}
  height: {mean: 0.26, std: 0.04, low: 0.12, high: 0.45}
estimate: [width, height]

truth: {width: 0.1461, height: 0.292}
observations: {sensors: taps.csv, interval: 0.05, end: 0.2, withheld: [floor3]}
baseline: true
