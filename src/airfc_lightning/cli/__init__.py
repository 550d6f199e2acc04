"""The four commands, and what they print."""
