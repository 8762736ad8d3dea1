"""Judging fits: against each other, and against truths drawn from their own priors."""
