train: {embedding_l2: 7, unknown_rate: 0.05}
