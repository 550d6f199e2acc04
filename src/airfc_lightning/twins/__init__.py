"""Twins: channels that are fitted to measurements of a real surface."""
