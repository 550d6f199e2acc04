"""The two ends of a link: transceivers, budgets, feedback, probing and ``AirLinear``."""
