format: 1
inputs:
  load: {dist: uniform, low: 1, high: 4}
  width: {dist: lognormal, mean: 2, sd: 0.2}
  soil: {dist: categorical, labels: [clay, sand], probabilities: [0.25, 0.75]}
correlation: [[load, width, 0.3]]
groups: {beam: [load, width]}
