"""Summaries in Valkey or Redis: sharded by user, and each shard replicated."""
