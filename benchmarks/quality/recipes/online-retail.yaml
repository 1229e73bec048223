model: {hidden: 256}
train: {embedding_learning_rate: 0.3}
