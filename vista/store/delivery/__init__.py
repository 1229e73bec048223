"""A snapshot's rows as Kafka messages, and in a key-value store."""
