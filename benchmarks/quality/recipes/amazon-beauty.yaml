model: {dim: 64}
train: {embedding_l2: 4, negatives: 3, learning_rate: 0.002}
