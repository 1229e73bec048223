"""The summarizer's layers, run in each attention mode."""
