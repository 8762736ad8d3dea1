"""The hidden-care model's future: monthly chains, whole cohorts, and synthetic deaths."""
