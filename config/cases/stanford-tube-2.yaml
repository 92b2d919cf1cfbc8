# A measured shock tube: shot 2, with a wider driver. stanford-tube/README.md credits the data.
based_on: stanford-tube.yaml
tube:
  sections:
    - length: 3.607
      bore: 0.1778
      gas: nitrogen
      pressure: driver
      temperature: 291.75
    - {length: 9.73, bore: 0.1143, gas: nitrogen, pressure: 2026.5, temperature: 291.75}
  friction: friction
  heat_loss: heat_loss

observations:
  table:
    file: stanford-tube/case2.csv
    url: https://raw.githubusercontent.com/IhmeGroup/StanShock/04e66bf29866e179a851f5b1a16abb7970595223/data/validation/case2.csv
    sha256: a95559bededc33d9248cbf8f2dae00a2ad1ba6830b8563a1bac3590525c2df0c
    columns: [time, end wall]
    sampling: 1e-6  # its own times are rounded
  sensors: stanford-tube/sensors.csv
  clock: {mean: 0.003, std: 0.0015}  # the record does not start at the burst
  interval: 0.005
  end: 0.025
