"""The steps of the pipeline, on Ray."""
