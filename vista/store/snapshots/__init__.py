"""Every user's summary, as Parquet."""
