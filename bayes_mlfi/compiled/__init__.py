"""Compiling kernels with Numba and handing them to nutpie. Every private hook of either is here."""
