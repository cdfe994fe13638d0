"""Replay days that a surrogate never saw, to see how well it predicts and what it may save."""
