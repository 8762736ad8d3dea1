"""Compiled densities, NUTS, and importance weights. Nothing here knows a model."""
