"""One small rule for each ONNX operator. `catalogue` has them all."""
