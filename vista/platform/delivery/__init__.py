"""From published snapshots, through Kafka, to each region's key-value store."""
