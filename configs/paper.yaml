# The paper's two stages and nothing else, at the default sizes. It scores given items, and makes
# no lists.
model:
  attention: qla
  ranker_layers: 1
  retriever_layers: 0
  recent: 0
  counted: 0
  seen_events: 0
  neighbours: 0
  trends: false
  calendar: false
  direct: false
  factors: false
  reconstruction_weight: 1.0
