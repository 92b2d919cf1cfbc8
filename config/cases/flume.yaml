# A dam break against a building, measured in a laboratory. flume/README.md credits the data.
water:
  grid: {cells: [180, 36], lower: [0, 0], upper: [18, 3.6]}  # the flume goes on to 35.8 m
  boundaries: [[walls, open], walls]
  bed: [[0, 0.155], [0.34, 0], [3.26, 0], [3.6, 0.155]]
  solids:
    - [[6.75, 0], [7.55, 0], [7.55, 1.3], [6.75, 1.3]]
    - [[6.75, 2.3], [7.55, 2.3], [7.55, 3.6], [6.75, 3.6]]
    - [[10.99, 1.75], [11.341, 2.469], [11.7, 2.294], [11.35, 1.575]]
  gate: 7.15
  tailwater: 0.02

members: 24
prior:  # wrong on purpose
  level: {mean: 0.3, std: 0.06, low: 0}
  manning: {mean: 0.018, std: 0.4, log: true}
estimate: [level, manning]
reference: {level: 0.4, manning: 0.01}

observations:
  table:
    - file: ucl-flume/building_gauges_h.txt
      url: https://raw.githubusercontent.com/GeoscienceAustralia/ptha/81de1030e82b8cd1f52899280e6093451e54ad8b/propagation/SWALS/examples/isolated_building/tjhr_a_9521830_sup_0001/building_gauges_h.txt
      sha256: bf2a1c40e9db0aa490360a7c09af562092b9930b426ef027a718b3f9cfa3fc23
      header_lines: 2
      columns: [time, G1, G2, G3, G4, G5, G6]
    - file: ucl-flume/building_gauges_uv.txt
      url: https://raw.githubusercontent.com/GeoscienceAustralia/ptha/81de1030e82b8cd1f52899280e6093451e54ad8b/propagation/SWALS/examples/isolated_building/tjhr_a_9521830_sup_0001/building_gauges_uv.txt
      sha256: f07cda23aa7aa54c4d39469061ae5f8b06212f65ce4b42e05c7af88a883237ad
      header_lines: 2
      columns: [time, G1_u, G1_v, G2_u, G2_v, G3_u, G3_v, G4_u, G4_v, G5_u, G5_v]
  sensors: flume/sensors.csv
  times: [3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20]
  start: 2.9  # the gauges read 0 until the wave has reached them
  window: 0.2
  withheld: [G6, u, v]

baseline: false  # make flume runs it once for all methods

methods:
  morphing-model-error:
    model_error: {length: 1, std: {h: 0.01, u: 0.1, v: 0.1}}
