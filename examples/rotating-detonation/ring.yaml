# A rotating detonation, followed over twenty laps from two pressure sensors. A third is withheld.
model: {python: ring.py}
periodic: {x: 1}

members: 24
prior:
  place: {mean: 0.3, std: 0.05}
  heat: {mean: 12.5, std: 0.8, low: 10}
  refill: {mean: 13, std: 1, low: 10}
known: {uneven: 0, leaning: 0}
estimate: [heat, refill]

truth: {place: 0.25, heat: 13.5, refill: 12, uneven: 0.1, leaning: 0.02}
observations:
  variable: p
  sensors: [0.1, 0.45, 0.75]
  withheld: [p2]
  noise: {relative: 0.03, absolute: 0.1}
  interval: 0.3  # about a lap
  sampling: 0.0075
  end: 6
baseline: true
