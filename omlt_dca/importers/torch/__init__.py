"""Read PyTorch modules. Nothing here imports PyTorch until it is called."""
