"""Layers that are trained once, and set themselves for each new channel."""
