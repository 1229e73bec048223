# Sized for a small machine. These are the defaults: `-c default` returns a workspace to this model.
model:
  dim: 32
  heads: 4
  hidden: 128
  seeds: 8
  attention: qla_causal
  block: 16
  summarizer_layers: 1
  ranker_layers: 1
  recent: 16
  counted: 4096
  trends: true
  direct: true
  factors: null
  reconstruction_weight: 0
  reconstruction_window: 16
