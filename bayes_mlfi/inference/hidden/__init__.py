"""Inference for the hidden-care model. Importing this package does not import PyMC."""
