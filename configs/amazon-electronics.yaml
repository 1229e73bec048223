# FuxiCTR's AmazonElectronics_x1, as downloaded: labelled rows that bring their own histories.
data:
  user: user_id
  item: item_id
  tasks: [label]
  item_features: [cate_id]
  history:
    item_id: item_history
    cate_id: cate_history
