"""The paper's baselines, as other ways for a candidate to read a user's last raw events."""
