"""From logs to per-user histories, on Ray Data."""
