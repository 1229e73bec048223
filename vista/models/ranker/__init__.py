"""Stage 2: how candidates read a summary, and the head that scores them."""
