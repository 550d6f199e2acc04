"""Figures from finished runs. Nothing here imports PyTorch."""
