"""From histories to a model, on Ray Train."""
