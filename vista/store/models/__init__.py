"""Training runs, and the models that they publish."""
