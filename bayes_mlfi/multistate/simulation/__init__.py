"""Synthetic lives, and what a survey would record of them."""
