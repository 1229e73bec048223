# KuaiRand-1K's log_standard_*.csv. As in the paper, a history holds each video and whether it was
# clicked, liked and watched for long.
data:
  user: user_id
  item: video_id
  time: time_ms
  tasks: [is_click, is_like, long_view]
# The paper's settings (appendix D). The tables learn by row-wise Adagrad, and not by Adam.
model:
  dim: 32
  heads: 4
  head: [512, 128, 64]
  seeds: 128
  attention: qla
  summarizer_layers: 1
  ranker_layers: 1
  retriever_layers: 0
  recent: 0
  counted: 0
  neighbours: 0
  trends: false
  calendar: false
  direct: false
  factors: false
  dropout: 0
  reconstruction_weight: 1.0
train:
  learning_rate: 0.0001
  batch_size: 1024
  patience: 5
  embedding_l2: 0
  max_history: 256
  embedding_init: 0.0001
