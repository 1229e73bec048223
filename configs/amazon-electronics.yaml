# FuxiCTR's AmazonElectronics_x1, as downloaded: labelled rows that bring their own histories.
data:
  user: user_id
  item: item_id
  tasks: [label]
  item_features: [cate_id]
  history:
    item_id: item_history
    cate_id: cate_history
# The paper's settings (appendix D). The tables learn by row-wise Adagrad, and not by Adam.
model:
  dim: 64
  heads: 4
  head: [1024, 512, 256]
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
  learning_rate: 0.0005
  batch_size: 1024
  patience: 4
  embedding_l2: 0
  embedding_regularizer: 0.005
  embedding_init: 0.0001
