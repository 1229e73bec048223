"""Starting, joining and sizing Ray, and sending work to it."""
