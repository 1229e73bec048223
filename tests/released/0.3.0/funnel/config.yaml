format: 1
model:
  dim: 8
  heads: 2
  hidden: 8
train:
  max_steps: 8
