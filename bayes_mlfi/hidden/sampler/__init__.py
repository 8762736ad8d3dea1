"""Sampling the hidden-care model quickly. `pymc_model` has the same posterior, written plainly."""
