"""ONNX, Keras and OMLT definitions to a network."""
