"""The manual's tables, from the results in docs/figures.json."""
