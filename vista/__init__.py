"""Rank items from users' lifelong histories at a fixed serving cost."""
