"""Build a network by running a model on symbolic tensors. Shared by every format's reader."""
