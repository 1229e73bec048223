"""Stage 2 from a snapshot, in process: for files, and for the server."""
