"""The names that every multi-state model has of its own."""

CLOCKS = ("age", "year", "period", "duration")  # those that need no entry under [clocks]
# The names of each factor's loadings and of its path.
FACTOR_TERMS = (("loading", "factor"), *((f"loading_{k}", f"factor_{k}") for k in range(2, 10)))
