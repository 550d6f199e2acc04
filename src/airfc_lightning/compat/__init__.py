"""Keeps what was written or saved for an earlier release working. It imports none of the core."""
