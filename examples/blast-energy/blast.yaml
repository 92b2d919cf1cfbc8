# A blast's energy from its front, which a high-speed camera saw in twenty frames. The frames are simulated.
tube:
  shape: sphere
  sections:
    - {length: 0.05, pressure: 1e5, temperature: 293, energy: energy}
    - {length: 3.95, pressure: 1e5, temperature: 293}
  ends: [closed, open]
  cells: 800

members: 12
prior:
  energy: {mean: 1e6, std: 1, log: true}  # in joules, give or take a factor of e
estimate: [energy]
reference: {energy: 4.2e+6}  # with which the frames were made; only the report sees it

observations:
  arrivals: front.csv
  withheld: [frame 3, frame 8, frame 13, frame 18]
