"""What the ranker is told beside the summary. All of it is read from decayed sums."""
