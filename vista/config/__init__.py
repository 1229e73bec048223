"""Settings, and the recipes and overrides that they come from."""
