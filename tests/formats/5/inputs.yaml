format: 5
inputs:
  span: {dist: uniform, low: 2.0, high: 3.0}
  load: {dist: uniform, low: 0.0, high: 400.0}

tied:
  span: [span_ft]
