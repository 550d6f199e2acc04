"""Element models, and the linear maps that they make of a setting."""
