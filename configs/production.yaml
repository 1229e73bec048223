# The sizes of the paper's production model, with a retriever so that it makes lists. The paper
# does not give the heads, the hidden width or the window.
# Add `--set model.attention=qla_causal` for incremental refreshes and training in linear time.
model:
  dim: 256
  heads: 4
  hidden: 512
  seeds: 128
  attention: qla
  block: 128
  summarizer_layers: 3
  ranker_layers: 3
  retriever_layers: 2
  recent: 0
  counted: 0
  seen_events: 0
  neighbours: 0
  trends: false
  calendar: false
  direct: false
  factors: false
  reconstruction_weight: 1.0
  reconstruction_window: 64
train:
  learning_rate: 0.0005
