"""Digital complex-valued layers. Parameters are real pairs, viewed as complex in ``forward``."""
