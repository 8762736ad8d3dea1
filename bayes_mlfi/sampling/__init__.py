"""Compiling a model once, NUTS, and importance weights. Nothing here knows a model."""
