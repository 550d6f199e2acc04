"""Hydra finds plugins only in this namespace, and imports them in every Hydra program.

So they import the rest of airfc-lightning only when they run.
"""
