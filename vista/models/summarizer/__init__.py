"""Stage 1: the summarizer, its layers in each attention mode, and the reconstruction loss."""
