"""The predictor: from free parameters to log rates, and those parameters' priors."""
