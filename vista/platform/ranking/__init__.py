"""From users and requests to candidates and their scores, alike in training and in serving."""
