"""The model as arrays, and what makes it ready to solve: bounds, scaling and an order."""
