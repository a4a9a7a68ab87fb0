format: 4
inputs:
  load: {dist: uniform, low: 800.0, high: 1200.0}

labels:
  sag: tip deflection

units:
  load: N
  sag: µm
