"""Logs, vocabularies, histories and point-in-time examples."""
