"""The two studies of Liu and Dvorkin, rerun from scratch with their method."""
