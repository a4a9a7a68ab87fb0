format: 3
inputs:
  size: {dist: pareto, shape: 5, scale: 2}
  rate: {dist: lognormal, mu: 0, sigma: 1, low: 0.5, high: 3}
  site: {dist: categorical, labels: [dry, wet]}
correlation:
  - [rate, site, 0.5]
mixtures:
  - {weights: {sand: 3, clay: 1, silt: 2}, total: 100}
