# A measured shock tube: shot 3, with an insert in the driver. stanford-tube/README.md credits the data.
based_on: stanford-tube.yaml
tube:
  sections:
    - length: 3.607
      bore: 0.1143
      insert: [[0, 0.0857], [2.591, 0.03175], [2.591, 0.0159], [2.972, 0.0159]]
      gas: nitrogen
      pressure: driver
      temperature: 292.25
    - {length: 9.73, bore: 0.1143, gas: nitrogen, pressure: 1999.8, temperature: 292.25}
  friction: friction
  heat_loss: heat_loss

observations:
  table:
    file: stanford-tube/case3.csv
    url: https://raw.githubusercontent.com/IhmeGroup/StanShock/04e66bf29866e179a851f5b1a16abb7970595223/data/validation/case3.csv
    sha256: 3bdd5f22a8141201ce7ea1d4599f046c84b24a640acfc158be515e4f5c6c4318
    columns: [time, end wall]
    sampling: 1e-6  # its own times are rounded
  sensors: stanford-tube/sensors.csv
  clock: {mean: 0.003, std: 0.0015}  # the record does not start at the burst
  interval: 0.005
  end: 0.025
