"""From a snapshot to scores, over HTTP on Ray Serve."""
