model:
  dim: 64
train:
  batch_size: 1024
  learning_rate: 0.0015
  embedding_learning_rate: 0.1
  patience: 3
