model:
  dim: 64
train:
  negatives: 4
  batch_size: 512
  embedding_learning_rate: 0.25
  validate_every: 500
