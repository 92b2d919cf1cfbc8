# A shock tube with three transducers, and one oscilloscope file. The file is simulated, with a driver of 6 bar.
tube:
  sections:
    - {length: 1, bore: 0.05, pressure: driver, temperature: 293}
    - {length: 3, bore: 0.05, pressure: 1e5, temperature: 293}
  friction: friction
  cells: 200

members: 24
prior:
  driver: {mean: 5e5, std: 0.2, log: true}
  friction: {mean: 1, std: 0.4, log: true}
estimate: [driver, friction]

observations:
  table: scope.csv
  sensors: sensors.csv
  clock: {mean: 0.002, std: 0.0002}
  interval: 0.002
  withheld: [CH2]
