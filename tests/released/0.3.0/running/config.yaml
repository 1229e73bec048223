format: 1
data:
  item_filters:
  - in_stock
  item_table: /tmp/vista-0.3.0-1z3v18i1/running/given-item-tables/13f264cb82b1d4c6.parquet
  tasks:
  - watch_time
model:
  dim: 8
  heads: 2
  hidden: 8
train:
  max_steps: 100
