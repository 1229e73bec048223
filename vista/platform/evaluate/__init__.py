"""Metrics on the held-out events, during training and after it."""
