model:
  dim: 64
train:
  batch_size: 1024
  cuts: 48
  learning_rate: 0.0015
  embedding_learning_rate: 0.1
  unknown_rate: 0.04
  patience: 3
