"""Figures that are described by configs, and the verdicts on what is claimed of them."""
