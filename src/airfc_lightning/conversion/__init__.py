"""Putting the layers of any PyTorch model over the air."""
