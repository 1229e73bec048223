"""From histories and a model to a snapshot, on Ray Data."""
