"""Fitting a link to a given weight matrix."""
