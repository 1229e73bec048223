"""What `prepare` writes and remembers."""
