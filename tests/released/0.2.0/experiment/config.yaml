version: 1
trials: 4
block: 2
mixtures: 2
channels: 3
samples: 100
errors: [0.01, 1]
methods:
  MPDR: {algorithm: mpdr}
  OGIVE_s: {algorithm: ogive, variant: s, iterations: 10, piloted: true}
