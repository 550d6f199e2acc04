"""Whole networks: the paper's two, and any other by conversion."""
