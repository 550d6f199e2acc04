"""The config schema, building from a config, and the four commands."""
