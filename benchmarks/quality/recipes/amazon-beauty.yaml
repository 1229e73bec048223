model: {dim: 64}
train: {negatives: 4, patience: 3}
