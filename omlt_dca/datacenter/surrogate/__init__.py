"""Networks that predict the charge: their samples, their training and their file."""
