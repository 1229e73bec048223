# Sized for a small machine. These are the defaults: `-c default` returns a workspace to this model,
# and undoes what the other recipes set for training.
model:
  architecture: vista
  source: null
  dim: 32
  heads: 4
  hidden: 128
  seeds: 8
  attention: qla_causal
  block: 16
  inner_activation: silu
  outer_activation: silu
  summarizer_layers: 1
  ranker_layers: 1
  ranker_attention: softmax
  recent: 16
  counted: 4096
  trends: true
  direct: true
  factors: null
  dropout: 0.1
  reconstruction_weight: 0
  reconstruction_window: 16
train:
  learning_rate: 0.003
  batch_size: null
  patience: 2
  embedding_l2: null
  max_history: 16384
