# Sized for a small machine. `-c default` returns a workspace to the defaults, some of which follow
# the log's size, and undoes what the other recipes set.
model:
  architecture: null
  source: null
  dim: null
  heads: null
  hidden: null
  head: null
  seeds: null
  attention: null
  block: null
  inner_activation: null
  outer_activation: null
  summarizer_layers: null
  retriever_layers: null
  ranker_layers: null
  ranker_attention: null
  recent: null
  counted: null
  seen_events: null
  neighbours: null
  trends: null
  calendar: null
  direct: null
  factors: null
  dropout: null
  reconstruction_weight: null
  reconstruction_window: null
train:
  learning_rate: null
  batch_size: null
  patience: null
  embedding_l2: null
  embedding_regularizer: null
  embedding_init: null
  max_history: null
