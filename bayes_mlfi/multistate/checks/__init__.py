"""Checks of a fit against its data, which give the findings of its verdict."""
