"""The hidden-care model's equations: its splines, factor, residual and survival."""
