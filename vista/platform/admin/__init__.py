"""The commands that look after a workspace or an installation."""
