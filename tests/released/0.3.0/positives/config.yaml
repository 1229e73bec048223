format: 1
data:
  item_table: /tmp/vista-0.3.0-1z3v18i1/positives/given-item-tables/55ac89a000058e38.parquet
  item_vector: v
model:
  dim: 8
  heads: 2
  hidden: 8
train:
  max_steps: 8
