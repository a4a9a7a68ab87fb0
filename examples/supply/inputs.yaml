inputs:
  mains: {dist: uniform, low: 15.3, high: 18.7}  # peak volts
  winding: {dist: uniform, low: 0.4, high: 0.9}  # its resistance, in ohms
  capacitor: {dist: uniform, low: 0.8e-3, high: 1.2e-3}  # farads
  load: {dist: loguniform, low: 40, high: 60}  # ohms
  temperature: {dist: uniform, low: 0, high: 70}  # degrees Celsius
