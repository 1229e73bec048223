"""Cut the quality benchmarks from their public downloads. See docs/quality.md."""
