"""What a model is: states, transitions, formulas and priors, as plain data."""
