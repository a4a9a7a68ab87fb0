inputs:
  waste: {dist: uniform, low: 4, high: 12}          # oxygen demand, mg/L
  decay: {dist: loguniform, low: 0.15, high: 0.5}   # per day, at 20 degrees
  temperature: {dist: uniform, low: 10, high: 25}   # degrees Celsius
  depth: {dist: uniform, low: 1, high: 3}           # m
  stirring: {dist: uniform, low: 0.05, high: 0.2}   # m/s
