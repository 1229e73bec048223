train: {embedding_l2: 6, holdout: 0.08}
