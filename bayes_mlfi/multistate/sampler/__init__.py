"""Sampling the multi-state model quickly. `pymc_model` has the same posterior, written plainly."""
