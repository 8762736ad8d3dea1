"""Survey design: weights, clusters and strata, and the population that the sample stands for."""
