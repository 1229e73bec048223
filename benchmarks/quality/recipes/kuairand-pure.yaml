model:
  direct: false
  reconstruction_weight: 0.3
