"""Deleting stored things: old versions, and users who are to be forgotten."""
