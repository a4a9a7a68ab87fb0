# The distributions behind treatments.csv.
inputs:
  progression: {dist: beta, a: 15, b: 85}
  mild_ratio: {dist: lognormal, mu: -0.3, sigma: 0.15}
  strong_ratio: {dist: lognormal, mu: -0.6, sigma: 0.2}
  side_effects: {dist: beta, a: 4, b: 96}
  sick_utility: {dist: beta, a: 30, b: 20}
  sick_cost: {dist: gamma, mean: 4000, sd: 1000}
