# The distributions behind beam.csv.
inputs:
  load: {dist: uniform, low: 800, high: 1200}
  length: {dist: uniform, low: 1.8, high: 2.2}
  width: {dist: normal, mean: 0.05, sd: 0.002}
  depth: {dist: normal, mean: 0.1, sd: 0.005}
  modulus: {dist: uniform, low: 190e9, high: 210e9}
units: {load: N, length: m, width: m, depth: m, modulus: Pa, stress: Pa, deflection: m}
