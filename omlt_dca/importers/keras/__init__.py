"""Read Keras models."""
