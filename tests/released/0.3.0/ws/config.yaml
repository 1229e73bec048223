format: 1
data:
  context_features:
  - tab
  hash_rows:
    category: 7
  item_features:
  - category
  - tags
  - price
  tasks:
  - label
  - like
model:
  block: 4
  counted: 16
  dim: 8
  dropout: 0.0
  factors: true
  heads: 2
  hidden: 8
  recent: 3
  seeds: 2
summarize:
  stream_from: 50
train:
  batch_size: 32
  checkpoint_every: 4
  max_steps: 16
  seed: 1
  sharding: row_wise
  workers: 2
