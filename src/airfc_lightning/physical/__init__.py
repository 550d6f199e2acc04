"""What an engineer sets: surfaces, media, power, the feedback link, and ``AirLinear``."""
