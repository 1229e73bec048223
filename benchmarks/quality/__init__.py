"""Quality on public logs, through the served path."""
