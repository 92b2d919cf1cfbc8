# A measured shock tube: shot 1, with a plain driver. stanford-tube/README.md credits the data.
tube:
  sections:
    - length: 3.607
      bore: 0.1143
      gas: nitrogen
      pressure: driver
      temperature: 292.05
    - {length: 9.73, bore: 0.1143, gas: nitrogen, pressure: 2026.5, temperature: 292.05}
  friction: friction
  heat_loss: heat_loss

members: 24
prior:
  driver: {mean: 1.5e5, std: 0.4, log: true}  # it was not recorded
  friction: {mean: 1, std: 0.3, log: true}
  heat_loss: {mean: 1, std: 0.3, log: true}
estimate: [driver, friction, heat_loss]

observations:
  table:
    file: stanford-tube/case1.csv
    url: https://raw.githubusercontent.com/IhmeGroup/StanShock/04e66bf29866e179a851f5b1a16abb7970595223/data/validation/case1.csv
    sha256: 445980eaf99cfc187114182ed1db4272e52f9ecb6a8fdc0542eebf87f99b4b17
    columns: [time, end wall]
    sampling: 1e-6  # its own times are rounded
  sensors: stanford-tube/sensors.csv
  clock: {mean: 0.003, std: 0.0015}  # the record does not start at the burst
  interval: 0.005
  end: 0.025
forecast_to: 0.06
